package units_test

import (
	"context"
	"fmt"
	"log"
	"strings"

	"github.com/toolctl-dev/toolctl"
	"github.com/toolctl-dev/toolctl/units"
)

func ExampleRender() {
	files, err := units.Render(units.Service{
		Spec: toolctl.Spec{
			App: "acme", Name: "api", Command: []string{"api"},
			Sockets: map[string]toolctl.Address{"http": "8080"},
		},
		Argv: []string{"/opt/my tools/acme", "serve", "100%"},
	})
	if err != nil {
		log.Fatal(err)
	}
	for _, file := range files {
		_, sections, _ := strings.Cut(string(file.Content), "\n\n") // after a comment
		fmt.Printf("==> %s\n%s", file.Name, sections)
	}
	// Output:
	// ==> acme-api.service
	// [Unit]
	// Description=acme daemon api
	// StartLimitIntervalSec=0
	// Requires=acme-api.http.socket
	// After=acme-api.http.socket
	//
	// [Service]
	// Type=notify
	// NotifyAccess=main
	// ExecStart="/opt/my tools/acme" serve "100%%"
	// ExecReload=/bin/sh -c "kill -s HUP $$MAINPID"
	// WorkingDirectory=/
	// Environment=TOOLCTL_MANAGER=systemd:acme-api.service
	// Restart=on-failure
	// RestartSec=20ms
	// RestartPreventExitStatus=69 126 127 203
	// TimeoutStartSec=35s
	// TimeoutStopSec=15s
	// KillMode=mixed
	// KillSignal=SIGTERM
	// StandardOutput=journal
	// StandardError=journal
	// SyslogIdentifier=acme-api
	// OOMPolicy=continue
	// # Pause after a launch that fails early.
	// ExecStopPost=-+/bin/sh -c "case $$SERVICE_RESULT:$$EXIT_STATUS in exit-code:0) sleep 2 ;; success:* | *:0 | *:69 | *:75 | *:KILL | *:TERM) ;; *) sleep 2 ;; esac"
	// Sockets=acme-api.http.socket
	//
	// [Install]
	// Also=acme-api.http.socket
	// ==> acme-api.http.socket
	// [Unit]
	// Description=Socket http of acme-api
	// StartLimitIntervalSec=0
	//
	// [Socket]
	// ListenStream=127.0.0.1:8080
	// FileDescriptorName=http
	// TriggerLimitIntervalSec=0
	// Service=acme-api.service
	//
	// [Install]
	// WantedBy=sockets.target
}

// A transient service needs no file, and is forgotten once it is stopped.
func ExampleManager() {
	ctx := context.Background()
	manager, err := units.Connect(ctx)
	if err != nil {
		log.Fatal(err)
	}
	defer manager.Close()

	service := units.Service{
		Spec: toolctl.Spec{App: "acme", Name: "api", Command: []string{"api"}},
		Argv: []string{"/opt/acme/api"},
	}
	if err := manager.StartTransient(ctx, "acme-api-1.service", service); err != nil {
		log.Fatal(err)
	}
	status, err := manager.Status(ctx, "acme-api-1.service")
	if err != nil {
		log.Fatal(err)
	}
	fmt.Println(status.Active, status.PID)
}
