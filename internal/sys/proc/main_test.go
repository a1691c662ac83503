package proc

import (
	"bufio"
	"context"
	"errors"
	"fmt"
	"io"
	"net"
	"os"
	"strconv"
	"testing"
	"time"
)

// roles are what the test binary can play as a child. Each one prints a line,
// and then lives until its input ends.
var roles = map[string]func() any{
	"idle": func() any { return "ready" },
	"dial": func() any {
		_, err := net.Dial("unix", os.Args[1])
		return err
	},
	"parent": func() any {
		return pidOf(Start(Command{Path: "/bin/sh", Args: []string{"sh", "-c", "exec sleep 600"}, Env: os.Environ(), DieWithParent: true}))
	},
	"parent before the exec": func() any {
		_, err := Start(Command{Path: "/bin/sh", Args: []string{"sh", "-c", "echo ran"}, Files: []*os.File{nil, os.Stdout}, BeforeExec: func(id ID) {
			fmt.Println(id.PID)
			_, _ = io.Copy(io.Discard, os.Stdin)
		}})
		return err
	},
	"guarded parent": func() any {
		return pidOf(startGuarded(Command{Path: "/bin/sh", Args: []string{"sh", "-c", "sleep 600 & wait"}, Env: os.Environ()}))
	},
}

func pidOf(child *Child, err error) any {
	if err != nil {
		return err
	}
	return child.ID.PID
}

func TestMain(m *testing.M) {
	role := roles[os.Getenv("PROC_TEST_ROLE")]
	if role == nil {
		os.Exit(m.Run())
	}
	fmt.Println(role())
	_, _ = io.Copy(io.Discard, os.Stdin)
}

func check(t testing.TB, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func wantErr(t *testing.T, err, want error) {
	t.Helper()
	if !errors.Is(err, want) {
		t.Fatalf("got error %v, want %v", err, want)
	}
}

func within(t testing.TB, limit time.Duration) context.Context {
	ctx, cancel := context.WithTimeout(context.Background(), limit)
	t.Cleanup(cancel)
	return ctx
}

func patient(t testing.TB) context.Context { return within(t, time.Minute) }

func shell(script string) Command {
	return Command{Path: "/bin/sh", Args: []string{"sh", "-c", script}, Env: []string{"PATH=" + os.Getenv("PATH")}}
}

func play(t *testing.T, role string, args ...string) Command {
	path, err := os.Executable()
	check(t, err)
	return Command{Path: path, Args: append([]string{path}, args...), Env: append(os.Environ(), "PROC_TEST_ROLE="+role)}
}

// subject is a child under test, whose group is killed when the test ends.
type subject struct {
	*Child
	t     testing.TB
	group Group
	stdin *os.File
	out   *bufio.Scanner
}

func launch(t testing.TB, cmd Command) subject {
	t.Helper()
	inR, inW, err := os.Pipe()
	check(t, err)
	outR, outW, err := os.Pipe()
	check(t, err)
	defer inR.Close()
	defer outW.Close()
	cmd.Files = append([]*os.File{inR, outW, outW}, cmd.Files...)
	child, err := Start(cmd)
	check(t, err)
	group := GroupOf(child.ID)
	t.Cleanup(func() {
		inW.Close()
		outR.Close()
		check(t, group.Kill(patient(t)))
	})
	check(t, outR.SetReadDeadline(time.Now().Add(time.Minute)))
	return subject{child, t, group, inW, bufio.NewScanner(outR)}
}

func (s subject) line() string {
	s.t.Helper()
	if !s.out.Scan() {
		s.t.Fatalf("no line from the child: %v", s.out.Err())
	}
	return s.out.Text()
}

func (s subject) expect(lines ...string) {
	s.t.Helper()
	for _, want := range lines {
		if got := s.line(); got != want {
			s.t.Fatalf("the child said %q, want %q", got, want)
		}
	}
}

// named returns the process whose pid the child prints next.
func (s subject) named() ID {
	s.t.Helper()
	pid, err := strconv.Atoi(s.line())
	check(s.t, err)
	id, err := Identify(pid)
	check(s.t, err)
	return id
}
