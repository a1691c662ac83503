// Command answer tells each connection who it is and what it was given. With
// "native" as its first argument it is built on the daemon package instead.
package main

import (
	"context"
	"encoding/json"
	"fmt"
	"log"
	"net"
	"os"

	"github.com/toolctl-dev/toolctl"
	"github.com/toolctl-dev/toolctl/daemon"
)

func main() {
	fmt.Println("answering")
	switch os.Args[1] {
	case "fail":
		log.Fatal("out of answers")
	case "native":
		spec := toolctl.Spec{App: "toolctl", Name: "web", Command: os.Args, Native: true}
		os.Exit(daemon.Main(context.Background(), daemon.Config{Spec: spec}).Code())
	}
	listener, err := net.FileListener(os.NewFile(3, "socket"))
	for err == nil {
		var conn net.Conn
		if conn, err = listener.Accept(); err == nil {
			err = json.NewEncoder(conn).Encode(map[string]any{"UID": os.Getuid(), "PID": os.Getpid(), "Args": os.Args[1:], "Env": os.Environ()})
			conn.Close()
		}
	}
	log.Fatal(err)
}
