package probe

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"os"
	"strconv"
	"strings"
	"syscall"
	"time"

	"github.com/toolctl-dev/toolctl/internal/sys/files"
	"github.com/toolctl-dev/toolctl/internal/sys/proc"
	"github.com/toolctl-dev/toolctl/internal/sys/text"
)

const (
	// maxQuoted is how much of a command's output an error quotes.
	maxQuoted = 400
	// killGrace bounds the wait for a killed group to be gone.
	killGrace = 2 * time.Second
	// pipeSize is what a pipe holds, so that one read empties it.
	pipeSize = 64 << 10
)

func checkCommand(ctx context.Context, command []string, t Target) error {
	args := make([]string, len(command))
	for i, word := range command {
		if args[i] = word; t.Port != 0 {
			args[i] = strings.ReplaceAll(word, "{port}", strconv.Itoa(t.Port))
		}
	}
	path, err := t.Program(args[0])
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

// Program finds the program that a probe's command names.
func (t Target) Program(name string) (string, error) {
	return files.LookPath(name, t.Dir, searchPath(t.Env))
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
	_ = proc.GroupOf(child.ID).Kill(grace) // the result is the same either way
	// All of its output is in the pipe, which a process that left the group may keep open.
	_ = r.SetReadDeadline(time.Unix(1, 0))
	return <-end, err
}

// readEnd returns the end of what is written to pipe until it is closed, or its
// deadline passes.
func readEnd(pipe *os.File) string {
	var end []byte
	buf := make([]byte, pipeSize)
	for {
		n, err := pipe.Read(buf)
		if errors.Is(err, os.ErrDeadlineExceeded) {
			n = readWaiting(pipe, buf)
		}
		end = append(end, buf[max(n-maxQuoted, 0):n]...)
		end = end[max(len(end)-maxQuoted, 0):]
		if err != nil {
			return string(bytes.TrimSpace(end))
		}
	}
}

// readWaiting reads what a non-blocking pipe holds, whatever its deadline.
func readWaiting(pipe *os.File, buf []byte) (n int) {
	if raw, err := pipe.SyscallConn(); err == nil {
		_ = raw.Control(func(fd uintptr) { n, _ = syscall.Read(int(fd), buf) })
	}
	return max(n, 0)
}
