package supervisor_test

import (
	"context"
	"errors"
	"fmt"
	"log"
	"net"
	"net/http"
	"os"
	"strings"

	"github.com/toolctl-dev/toolctl"
	"github.com/toolctl-dev/toolctl/daemon"
	"github.com/toolctl-dev/toolctl/supervisor"
)

// The program is its own daemon. In a real one, main tells the two apart by a
// subcommand.
func Example() {
	ctx := context.Background()
	self, err := supervisor.Self()
	if err != nil {
		log.Fatal(err)
	}
	spec := toolctl.Spec{App: "example", Name: "shouter", Command: []string{self, "shouter-daemon"}, Native: true}
	state, err := os.MkdirTemp("", "state")
	if err != nil {
		log.Fatal(err)
	}
	defer os.RemoveAll(state)
	shouter, err := supervisor.New(spec, supervisor.Options{StateDir: state, Backend: "detached"})
	if err != nil {
		log.Fatal(err)
	}

	for _, text := range []string{"once", "twice"} {
		conn, err := shouter.Connect(ctx)
		if err != nil {
			log.Fatal(err)
		}
		loud, err := supervisor.Call[string](ctx, conn, "shout", text)
		fmt.Println(conn.Result().Action, loud, err)
		conn.Close()
	}

	if err := shouter.Stop(ctx); err != nil {
		log.Fatal(err)
	}
	_, err = shouter.Attach(ctx)
	fmt.Println(errors.Is(err, supervisor.ErrNotRunning))
	// Output:
	// spawned ONCE <nil>
	// adopted TWICE <nil>
	// true
}

// init stands in for the top of main.
func init() {
	if len(os.Args) != 2 || os.Args[1] != "shouter-daemon" {
		return
	}
	os.Exit(daemon.Main(context.Background(), daemon.Config{
		Spec: toolctl.Spec{App: "example", Name: "shouter"},
		Start: func(_ context.Context, d *daemon.Daemon) error {
			daemon.Handle(d, "shout", func(_ context.Context, text string) (string, error) {
				return strings.ToUpper(text), nil
			})
			return nil
		},
	}).Code())
}

// Each new connection of an HTTP client starts the daemon if need be.
func ExampleSupervisor_Dial() {
	web, err := supervisor.New(toolctl.Spec{App: "example", Name: "web", Command: []string{"webd"}, Native: true}, supervisor.Options{})
	if err != nil {
		log.Fatal(err)
	}
	client := http.Client{Transport: &http.Transport{
		DialContext: func(ctx context.Context, _, _ string) (net.Conn, error) { return web.Dial(ctx, "") },
	}}
	resp, err := client.Get("http://web/")
	if err != nil {
		log.Fatal(err)
	}
	defer resp.Body.Close()
	fmt.Println(resp.Status)
}

// What the old daemon had open is handed to the new one.
func ExampleOptions_capture() {
	spec := toolctl.Spec{App: "example", Name: "editor", Command: []string{"editord"}, Native: true}
	editor, err := supervisor.New(spec, supervisor.Options{
		Capture: func(ctx context.Context, old *supervisor.Conn) (supervisor.Reattach, error) {
			files, err := supervisor.Call[[]string](ctx, old, "open-files", struct{}{})
			return func(ctx context.Context, fresh *supervisor.Conn) error {
				_, err := supervisor.Call[struct{}](ctx, fresh, "open", files)
				return err
			}, err
		},
	})
	if err != nil {
		log.Fatal(err)
	}
	result, err := editor.RestartIfStale(context.Background())
	if err != nil {
		log.Fatal(err)
	}
	fmt.Println(result.Action, result.Reason)
}
