// Jobd runs commands in the background, and remembers how they ended. Its daemon
// starts on first use, and can be killed or upgraded while jobs run.
package main

import (
	"context"
	"errors"
	"fmt"
	"log"
	"log/slog"
	"os"

	"github.com/toolctl-dev/toolctl"
	"github.com/toolctl-dev/toolctl/examples/jobd/server"
	"github.com/toolctl-dev/toolctl/supervisor"
)

// The linker sets these. With no key, any change to the binary restarts the daemon.
var version, key string

const usage = `usage: jobd COMMAND

  submit [--] CMD...   run CMD here, with this environment, and print its id
  list                 show the jobs
  wait ID              wait for a job, and exit with its status
  logs [--path] ID     print its output, or the file that holds it
  cancel ID            end a job and all that it has started
  orphans              show running workers that belong to no job
  status               show the daemon
  stop [--kill]        stop the daemon; jobs run on, unless --kill
  install, uninstall   run the daemon from each login, or no longer
  stdio                take requests as lines of JSON, for ssh
`

var errUsage = errors.New("bad usage")

// exitStatus ends the program with no message.
type exitStatus int

func (s exitStatus) Error() string { return fmt.Sprint("exit status ", int(s)) }

func main() {
	log.SetFlags(0)
	log.SetPrefix("jobd: ")
	err := run(context.Background(), os.Args[1:])
	var status exitStatus
	switch {
	case errors.As(err, &status):
	case errors.Is(err, errUsage):
		fmt.Fprint(os.Stderr, usage)
		status = 2
	case errors.Is(err, supervisor.ErrNotRunning):
		log.Print(`the daemon is not running; "jobd submit" and "jobd wait" start it`)
		status = 3
	case err != nil:
		log.Print(err)
		status = 1
	}
	os.Exit(int(status))
}

func run(ctx context.Context, args []string) error {
	if len(args) == 0 {
		return errUsage
	}
	self, err := supervisor.Self()
	if err != nil {
		return err
	}
	spec := toolctl.Spec{
		App: "jobd", Name: "runner", Description: "jobd, the background job runner",
		Command: []string{self, "daemon"}, Native: true,
		PassEnv: []string{"TOOLCTL_BACKEND"}, // so that it applies to the jobs too
		Version: version, Contract: toolctl.Contract{Major: 1}, Key: toolctl.Key{Value: key},
	}
	if args[0] == "daemon" {
		exit := server.Main(ctx, spec)
		log.Print(exit)
		return exitStatus(exit.Code())
	}
	runner, err := supervisor.New(spec, supervisor.Options{Logger: slog.Default()})
	if err != nil {
		return err
	}
	return client{runner}.run(ctx, args[0], args[1:])
}
