package probe

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"os"
	"strconv"
	"strings"
	"time"

	"github.com/toolctl-dev/toolctl/internal/proc"
	"github.com/toolctl-dev/toolctl/internal/text"
)

const (
	// maxQuoted is how much of a command's output an error quotes.
	maxQuoted = 400
	// killGrace bounds the wait for a killed group to be gone.
	killGrace = 2 * time.Second
	// outputGrace bounds the wait for a process that left the group and still
	// holds the pipe.
	outputGrace = 100 * time.Millisecond
)

func checkCommand(ctx context.Context, command []string, t Target) error {
	if len(command) == 0 {
		return errors.New("the probe's command is empty")
	}
	args := make([]string, len(command))
	for i, word := range command {
		if args[i] = word; t.Port != 0 {
			args[i] = strings.ReplaceAll(word, "{port}", strconv.Itoa(t.Port))
		}
	}
	path, err := LookPath(args[0], t.Dir, searchPath(t.Env))
	if err != nil {
		return err
	}
	output, err := run(ctx, proc.Command{Path: path, Args: args, Env: t.Env, Dir: t.Dir, DieWithParent: true})
	switch {
	case err == nil:
		return nil
	case output == "":
		return fmt.Errorf("%s: %w", text.Printable(text.Shell(args...)), err)
	}
	return fmt.Errorf("%s: %w: %s", text.Printable(text.Shell(args...)), err, text.Printable(output))
}

func searchPath(env []string) string {
	for _, assignment := range env {
		if path, ok := strings.CutPrefix(assignment, "PATH="); ok {
			return path
		}
	}
	return "/usr/local/bin:/usr/bin:/bin"
}

// run runs cmd until it exits or ctx ends, leaves nothing of its process group,
// and returns the end of its output.
func run(ctx context.Context, cmd proc.Command) (output string, err error) {
	r, w, err := os.Pipe()
	if err != nil {
		return "", err
	}
	defer r.Close()
	cmd.Files = []*os.File{nil, w, w}
	child, err := proc.Start(cmd)
	w.Close()
	if err != nil {
		return "", err
	}
	end := make(chan string, 1)
	go func() { end <- readEnd(r) }()

	select {
	case <-child.Done():
		if exit := child.Exit(); !exit.Success() {
			err = errors.New(exit.String())
		}
	case <-ctx.Done():
		err = fmt.Errorf("did not finish in time: %w", ctx.Err())
	}
	grace, cancel := context.WithTimeout(context.WithoutCancel(ctx), killGrace)
	defer cancel()
	_ = proc.GroupOf(child.ID).Kill(grace) // the verdict stands either way
	_ = r.SetReadDeadline(time.Now().Add(outputGrace))
	return <-end, err
}

func readEnd(pipe *os.File) string {
	var end []byte
	buf := make([]byte, 4096)
	for {
		n, err := pipe.Read(buf)
		end = append(end, buf[:n]...)
		end = end[max(len(end)-maxQuoted, 0):]
		if err != nil {
			return string(bytes.TrimSpace(end))
		}
	}
}
