package daemon_test

import (
	"context"
	"fmt"
	"log"
	"net/http"
	"os"
	"strings"
	"time"

	"github.com/toolctl-dev/toolctl"
	"github.com/toolctl-dev/toolctl/daemon"
)

// This daemon has no clients, so it ends by itself. A real one would finish
// with os.Exit(exit.Code()).
func ExampleMain() {
	state, err := os.MkdirTemp("", "state")
	if err != nil {
		log.Fatal(err)
	}
	defer os.RemoveAll(state)

	exit := daemon.Main(context.Background(), daemon.Config{
		Spec:     toolctl.Spec{App: "example", Name: "shouter"},
		Lifetime: daemon.Lifetime{Idle: 50 * time.Millisecond},
		StateDir: state,
		Start: func(_ context.Context, d *daemon.Daemon) error {
			daemon.Handle(d, "shout", func(_ context.Context, text string) (string, error) {
				return strings.ToUpper(text), nil
			})
			d.OnStop(func(context.Context) error {
				fmt.Println("cleaning up")
				return nil
			})
			return nil
		},
		AfterReady: func(context.Context, *daemon.Daemon) error {
			fmt.Println("ready")
			return nil
		},
	})
	fmt.Println(exit.Cause, exit.Code())
	// Output:
	// ready
	// cleaning up
	// idle 0
}

// A handler that waits for long hands its client on to the next daemon.
func ExampleHandle() {
	results := make(chan string)
	exit := daemon.Main(context.Background(), daemon.Config{
		Spec: toolctl.Spec{App: "example", Name: "builder"},
		Start: func(_ context.Context, d *daemon.Daemon) error {
			daemon.Handle(d, "next", func(ctx context.Context, _ struct{}) (string, error) {
				ctx, cancel := d.UntilStopping(ctx)
				defer cancel()
				select {
				case result := <-results:
					return result, nil
				case <-ctx.Done():
					return "", context.Cause(ctx) // ErrRetry, if the daemon stops
				}
			})
			return nil
		},
	})
	os.Exit(exit.Code())
}

// Clients reach this server with the Dial of their Supervisor.
func ExampleDaemon_Listener() {
	exit := daemon.Main(context.Background(), daemon.Config{
		Spec: toolctl.Spec{App: "example", Name: "web"},
		Start: func(_ context.Context, d *daemon.Daemon) error {
			server := &http.Server{Handler: http.FileServer(http.Dir("."))}
			d.OnStop(server.Shutdown)
			listener := d.Listener()
			go func() { log.Print(server.Serve(listener)) }()
			return nil
		},
	})
	os.Exit(exit.Code())
}
