package main

import (
	"bytes"
	"errors"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"time"
)

// outputBlocks make 34 MB. A log with the default limits rotates three times for
// them and drops nothing, so every line can be counted.
const outputBlocks = 512

// output has the running service print lines, to its keeper or to "| cat > file".
// It is done when the files hold every byte; neither side syncs them.
func output(l *lab) ([]row, error) {
	ours, err := l.hostAndStart("ours")
	if err != nil {
		return nil, err
	}
	logs, err := filepath.Glob(l.path("state/toolctl/*/log"))
	if err != nil || len(logs) != 1 {
		return nil, fmt.Errorf("cannot find the one log: %q", logs)
	}
	theirs, file := l.service("theirs"), l.path("theirs.log")
	pipeline := exec.Command("sh", "-c", `"$1" "$2" | cat >>"$3"`, "sh", theirs.command[0], theirs.command[1], file)
	if _, err := supervise(pipeline, theirs); err != nil {
		return nil, err
	}
	m, err := l.medians(31, printing(ours, logs[0], logs[0]+".1", logs[0]+".2", logs[0]+".3"), printing(theirs, file))
	if err != nil {
		return nil, err
	}
	return []row{{"A program's output through the keeper", "the same piped to `cat` to a file", m[0], m[1], "MB/s"}}, nil
}

// printing returns the trial of a service whose output goes to current, and on
// to older as that rotates.
func printing(s service, current string, older ...string) trial {
	const size = outputBlocks * blockSize
	files := append([]string{current}, older...)
	return func() (float64, error) {
		if err := emptyLog(current, older); err != nil {
			return 0, err
		}
		conn, err := s.dial()
		if err != nil {
			return 0, err
		}
		defer conn.Close()
		began := time.Now()
		// The pid comes after the last write, so only the pipe's contents are polled for.
		if _, err := fmt.Fprintln(conn, "print", outputBlocks); err != nil {
			return 0, err
		}
		if _, err := askPID(conn); err != nil {
			return 0, err
		}
		if err := await(func() error { return checkBytes(files, size) }); err != nil {
			return 0, err
		}
		return megabytesPerSecond(size, time.Since(began)), checkLines(files, size/lineSize)
	}
}

func emptyLog(current string, older []string) error {
	var err error
	if len(older) == 0 {
		err = os.Truncate(current, 0) // cat keeps its file open
	} else {
		// ext4 flushes a truncated file when it is closed, which only a rotation would pay for.
		older = append([]string{current}, older...)
	}
	for _, path := range older {
		err = errors.Join(err, os.RemoveAll(path))
	}
	return err
}

func checkBytes(files []string, want int64) error {
	var got int64
	for _, path := range files {
		if info, err := os.Stat(path); err == nil {
			got += info.Size()
		}
	}
	if got != want {
		return fmt.Errorf("%s holds %d of %d bytes", files[0], got, want)
	}
	return nil
}

func checkLines(files []string, want int) error {
	line, got := []byte(strings.Repeat("x", lineSize-1)+"\n"), 0
	for _, path := range files {
		data, err := os.ReadFile(path)
		if err != nil {
			return err
		}
		got += bytes.Count(data, line)
	}
	if got != want {
		return fmt.Errorf("%s holds %d of %d lines", files[0], got, want)
	}
	return nil
}
