// Clip is a clipboard for each repository: "clip TEXT" copies, and "clip" pastes.
// The text lives in a daemon that speaks HTTP, and exits after ten idle minutes.
package main

import (
	"context"
	"errors"
	"fmt"
	"io"
	"log"
	"net"
	"net/http"
	"os"
	"os/exec"
	"strings"
	"sync/atomic"
	"time"

	"github.com/toolctl-dev/toolctl"
	"github.com/toolctl-dev/toolctl/daemon"
	"github.com/toolctl-dev/toolctl/supervisor"
)

var idle = "10m" // the linker's -X can change it

func main() {
	log.SetFlags(0)
	spec := toolctl.Spec{App: "clip", Name: "board", Native: true}
	spec.Idle, _ = time.ParseDuration(idle)
	if len(os.Args) == 3 && os.Args[1] == "--serve" {
		spec.Project = os.Args[2]
		exit := daemon.Main(context.Background(), daemon.Config{Spec: spec, Start: serve})
		log.Print(exit)
		os.Exit(exit.Code())
	}
	if err := ask(spec, os.Args[1:]); err != nil {
		log.Fatal("clip: ", err)
	}
}

func serve(_ context.Context, d *daemon.Daemon) error {
	var board atomic.Value
	board.Store("")
	server := &http.Server{Handler: http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		if r.Method == http.MethodPost {
			board.Store(r.FormValue("text") + "\n")
		} else {
			fmt.Fprint(w, board.Load())
		}
	})}
	d.OnStop(server.Shutdown)
	go server.Serve(d.Listener()) //nolint:errcheck // It ends when the daemon closes the listener.
	return nil
}

func ask(spec toolctl.Spec, words []string) error {
	root, err := exec.Command("git", "rev-parse", "--show-toplevel").Output()
	if err != nil {
		return errors.New("git finds no repository here; run it inside one")
	}
	self, err := supervisor.Self()
	if err != nil {
		return err
	}
	spec.Project = strings.TrimSuffix(string(root), "\n")
	spec.Command = []string{self, "--serve", spec.Project}
	board, err := supervisor.New(spec, supervisor.Options{})
	if err != nil {
		return err
	}
	client := http.Client{Transport: &http.Transport{
		DialContext: func(ctx context.Context, _, _ string) (net.Conn, error) { return board.Dial(ctx, "") },
	}}
	var resp *http.Response
	if len(words) == 0 {
		resp, err = client.Get("http://clip/")
	} else {
		resp, err = client.PostForm("http://clip/", map[string][]string{"text": {strings.Join(words, " ")}})
	}
	if err != nil {
		return err
	}
	defer resp.Body.Close()
	_, err = io.Copy(os.Stdout, resp.Body)
	return err
}
