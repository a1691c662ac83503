package launchd_test

import (
	"context"
	"fmt"
	"log"
	"os"

	"howett.net/plist"

	"github.com/toolctl-dev/toolctl"
	"github.com/toolctl-dev/toolctl/launchd"
)

func ExampleRender() {
	content, err := launchd.Render(launchd.Job{
		Spec: toolctl.Spec{App: "acme", Name: "api", Sockets: map[string]toolctl.Address{"http": "8080"}},
		Argv: []string{"/opt/acme/api", "<a & b>"},
	})
	if err != nil {
		log.Fatal(err)
	}
	var keys map[string]any
	if _, err := plist.Unmarshal(content, &keys); err != nil {
		log.Fatal(err)
	}
	fmt.Println(keys["Label"], keys["ProgramArguments"])
	fmt.Println(keys["Sockets"])
	// Output:
	// acme.api [/opt/acme/api <a & b>]
	// map[http:map[SockFamily:IPv4 SockNodeName:127.0.0.1 SockServiceName:8080 SockType:stream]]
}

// A plist outside LaunchAgents gives a job that lasts until logout.
func ExampleClient() {
	ctx := context.Background()
	content, err := launchd.Render(launchd.Job{Label: "acme.api", Argv: []string{"/opt/acme/api"}})
	if err != nil {
		log.Fatal(err)
	}
	if err := os.WriteFile("/opt/acme/api.plist", content, 0o600); err != nil {
		log.Fatal(err)
	}
	client, err := launchd.Connect(ctx)
	if err != nil {
		log.Fatal(err)
	}
	if err := client.Bootstrap(ctx, "/opt/acme/api.plist"); err != nil {
		log.Fatal(err)
	}
	status, err := client.Print(ctx, "acme.api")
	if err != nil {
		log.Fatal(err)
	}
	fmt.Println(status.State, status.PID)
}
