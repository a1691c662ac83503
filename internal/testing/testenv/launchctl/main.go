// Launchctl stands in for macOS's launchctl and launchd in tests. It follows
// their documented behaviour, awkward parts included, with real processes,
// signals and sockets. Package launchdtest starts it.
//
// It differs from launchd in two ways that jobs can see. It passes sockets as
// LISTEN_FDS, since only launchd can answer launch_activate_socket, and their
// PATH leads to it.
//
// Besides launchctl's verbs, it has these for setting a scene:
//
//	stand-in no-desktop         end the desktop login: gui/UID answers 125
//	stand-in no-domains         every domain answers 112
//	stand-in on-demand-only     RunAtLoad and KeepAlive wait for a kickstart
//	stand-in late-load          RunAtLoad waits until the job has been printed
//	stand-in kill-group         the rest of a job's process group gets SIGKILL, not SIGTERM
//	stand-in slow               an exit is noticed half a second late
//	stand-in fail VERB CODE N   the next N uses of VERB exit with CODE
//	stand-in hang VERB          the next use of VERB never answers
package main

import (
	"cmp"
	"encoding/json"
	"fmt"
	"net"
	"os"
	"path/filepath"
)

// linkName is a link in $HOME to the server's socket, whose own path is short.
const linkName = ".launchd-stand-in"

type request struct {
	Args []string
	Dir  string
}

type reply struct {
	Code           int
	Stdout, Stderr string
}

func failure(code int, format string, args ...any) reply {
	return reply{Code: code, Stderr: fmt.Sprintf(format, args...) + "\n"}
}

func main() {
	args := os.Args[1:]
	switch {
	case len(args) == 2 && args[0] == "--serve":
		if err := serve(args[1]); err != nil {
			fmt.Fprintln(os.Stderr, "launchd stand-in:", err)
			os.Exit(1)
		}
	case len(args) == 2 && args[0] == "--proxy":
		proxy(args[1])
	default:
		answer := ask(args)
		fmt.Print(answer.Stdout)
		fmt.Fprint(os.Stderr, answer.Stderr)
		os.Exit(answer.Code)
	}
}

func ask(args []string) reply {
	absent := failure(112, "Could not find domain for user gui: %d", os.Geteuid())
	socket, err := os.Readlink(filepath.Join(os.Getenv("HOME"), linkName))
	if err != nil {
		return absent
	}
	conn, err := net.Dial("unix", socket)
	if err != nil {
		return absent
	}
	defer conn.Close()
	dir, _ := os.Getwd() // only relative plist paths need it
	var answer reply
	if err := cmp.Or(json.NewEncoder(conn).Encode(request{args, dir}), json.NewDecoder(conn).Decode(&answer)); err != nil {
		return failure(5, "The stand-in did not answer: %v", err)
	}
	return answer
}
