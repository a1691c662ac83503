package spawn

import (
	"bufio"
	"context"
	"errors"
	"fmt"
	"io"
	"os"
	"path/filepath"

	"golang.org/x/sys/unix"

	"github.com/toolctl-dev/toolctl/internal/sys/proc"
)

// The named pipes between a start and its shell. A manager passes no descriptors.
const (
	startPipeName = "start"
	reportName    = "report"
)

func openStartPipe(dir string) (*os.File, error) {
	return makePipe(filepath.Join(dir, startPipeName), unix.O_RDWR)
}

// makePipe opens a new named pipe without waiting for its other end. Reads of it
// block, since macOS cannot poll a named pipe for its end.
func makePipe(path string, access int) (*os.File, error) {
	if err := unix.Mkfifo(path, 0o600); err != nil {
		return nil, &os.PathError{Op: "mkfifo", Path: path, Err: err}
	}
	_ = os.Chmod(path, 0o600) // against the umask; the open reports a failure
	fd, err := unix.Open(path, access|unix.O_NONBLOCK|unix.O_CLOEXEC, 0)
	if err != nil {
		return nil, &os.PathError{Op: "open", Path: path, Err: err}
	}
	if err := unix.SetNonblock(fd, false); err != nil {
		unix.Close(fd)
		return nil, &os.PathError{Op: "fcntl", Path: path, Err: err}
	}
	return os.NewFile(uintptr(fd), path), nil
}

// A report is one line from the shell, and ends when that becomes the command.
type report struct {
	hold  *os.File // keeps it from ending before the shell has opened it
	line  chan string
	ended chan struct{}
}

func openReport(dir string) (*report, error) {
	pipe, err := makePipe(filepath.Join(dir, reportName), unix.O_RDONLY)
	if err != nil {
		return nil, err
	}
	hold, err := os.OpenFile(pipe.Name(), os.O_WRONLY, 0)
	if err != nil {
		pipe.Close()
		return nil, err
	}
	r := &report{hold, make(chan string, 1), make(chan struct{})}
	go func() {
		defer close(r.ended)
		defer pipe.Close()
		line, _ := bufio.NewReader(pipe).ReadString('\n')
		r.line <- line
		_, _ = io.Copy(io.Discard, pipe)
	}()
	return r, nil
}

// read returns the pids of the shell and its parent, unless top ends first.
func (r *report) read(ctx context.Context, top proc.ID) (pid, parent int, err error) {
	ctx, cancel := context.WithCancel(ctx)
	defer cancel()
	go func() {
		_ = top.Wait(ctx)
		r.close()
	}()
	select {
	case line := <-r.line:
		if _, err := fmt.Sscanln(line, &pid, &parent); err == nil || ctx.Err() != nil {
			return pid, parent, ctx.Err()
		}
		return 0, 0, errors.New("it ended before it had reported its pid")
	case <-ctx.Done():
		return 0, 0, ctx.Err()
	}
}

func (r *report) awaitEnd(ctx context.Context) {
	select {
	case <-r.ended:
	case <-ctx.Done():
	}
}

func (r *report) close() {
	if r != nil {
		r.hold.Close()
	}
}
