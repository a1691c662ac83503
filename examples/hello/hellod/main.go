// Hellod greets its clients, and counts them.
package main

import (
	"context"
	"fmt"
	"log"
	"os"
	"sync/atomic"

	"github.com/toolctl-dev/toolctl"
	"github.com/toolctl-dev/toolctl/daemon"
)

func main() {
	var visitors atomic.Int64
	exit := daemon.Main(context.Background(), daemon.Config{
		Spec: toolctl.Spec{App: "hello", Name: "greeter"},
		Start: func(_ context.Context, d *daemon.Daemon) error {
			daemon.Handle(d, "greet", func(_ context.Context, name string) (string, error) {
				return fmt.Sprintf("Hello, %s! You are visitor %d.", name, visitors.Add(1)), nil
			})
			return nil
		},
	})
	log.Print(exit)
	os.Exit(exit.Code())
}
