// Native is the least that a daemon built on package daemon can be.
//
//	native NAME
package main

import (
	"context"
	"fmt"
	"os"

	"github.com/toolctl-dev/toolctl"
	"github.com/toolctl-dev/toolctl/daemon"
)

func main() {
	exit := daemon.Main(context.Background(), daemon.Config{
		Spec: toolctl.Spec{App: "bench", Name: os.Args[1]},
		Start: func(_ context.Context, d *daemon.Daemon) error {
			daemon.Handle(d, "pid", func(context.Context, struct{}) (int, error) { return os.Getpid(), nil })
			return nil
		},
	})
	if exit.Err != nil {
		fmt.Fprintln(os.Stderr, exit)
	}
	os.Exit(exit.Code())
}
