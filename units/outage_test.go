package units_test

import (
	"context"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/toolctl-dev/toolctl/internal/backend"
	"github.com/toolctl-dev/toolctl/internal/testing/testenv"
	"github.com/toolctl-dev/toolctl/units"
)

// eachSocket runs a test with only the private socket, and with only the bus.
func eachSocket(t *testing.T, test func(t *testing.T)) {
	testenv.NeedSystemd(t)
	actual := os.Getenv("XDG_RUNTIME_DIR")
	for _, socket := range []string{"bus", "systemd/private"} {
		t.Run(filepath.Base(socket), func(t *testing.T) {
			dir := testenv.ShortDir(t)
			must(t, os.Mkdir(filepath.Join(dir, "systemd"), 0o700))
			must(t, os.Symlink(filepath.Join(actual, socket), filepath.Join(dir, socket)))
			t.Setenv("XDG_RUNTIME_DIR", dir)
			test(t)
		})
	}
}

// slowStart begins a start that goes on until release, which returns its outcome.
func slowStart(t *testing.T, m *units.Manager, s units.Service) (release func() error, outcome chan error) {
	t.Helper()
	dir := s.Env["TOOLCTL_INSTANCE"]
	script := filepath.Join(dir, "slow")
	must(t, syscall.Mkfifo(dir+"/go", 0o600))
	must(t, testenv.WriteProgram(script, fmt.Appendf(nil, "#!/bin/sh\n: >%s/begun; read _ <%[1]s/go; exec %s\n", dir, s.Argv[0])))
	s.Argv = []string{script}
	outcome = make(chan error, 1)
	go func() { outcome <- m.StartTransient(t.Context(), units.Name(s.Spec), s) }()
	t.Cleanup(func() { must(t, m.Stop(context.Background(), units.Name(s.Spec))) })
	testenv.Eventually(t, "the start to begin", func() error {
		_, err := os.Stat(dir + "/begun")
		return err
	})
	return func() error {
		must(t, os.WriteFile(dir+"/go", []byte("\n"), 0o600))
		return <-outcome
	}, outcome
}

func TestStartOutlastsAReexec(t *testing.T) {
	eachSocket(t, func(t *testing.T) {
		for _, fails := range []bool{false, true} {
			m, s := connect(t), service(t)
			if fails {
				must(t, os.WriteFile(filepath.Join(s.Env["TOOLCTL_INSTANCE"], "fail"), []byte("3"), 0o600))
			}
			release, _ := slowStart(t, m, s)
			systemctl(t, "daemon-reexec")
			err := release()
			if _, failed := errors.AsType[*units.JobError](err); failed != fails || !fails && err != nil {
				t.Fatalf("the program fails: %v; the start gave %v", fails, err)
			}
			if status, err := m.Status(t.Context(), units.Name(s.Spec)); err != nil || (status.Active == "active") == fails {
				t.Errorf("the program fails: %v; got %+v, %v", fails, status, err)
			}
		}
	})
}

func TestFrozenManagerIsSilent(t *testing.T) {
	eachSocket(t, func(t *testing.T) {
		t.Setenv("TOOLCTL_MANAGER_TIMEOUT", "2s")
		m, s := connect(t), service(t)
		_, outcome := slowStart(t, m, s)
		if m.PID() <= 0 {
			t.Fatalf("the manager's pid is %d", m.PID())
		}
		must(t, syscall.Kill(m.PID(), syscall.SIGSTOP))
		defer func() {
			must(t, syscall.Kill(m.PID(), syscall.SIGCONT))
			testenv.Eventually(t, "the manager to answer again", func() error {
				_, err := m.Status(t.Context(), "default.target")
				return err
			})
		}()
		if err := <-outcome; !errors.Is(err, backend.ErrSilent) {
			t.Errorf("a start in progress gave %v", err)
		}
		// These would take a minute if each waited for its own timeout.
		ctx, cancel := context.WithTimeout(t.Context(), 30*time.Second)
		defer cancel()
		for range 30 {
			if err := m.Stop(ctx, units.Name(s.Spec)); !errors.Is(err, backend.ErrSilent) {
				t.Fatalf("a stop gave %v", err)
			}
		}
		ctx, cancel = context.WithTimeout(t.Context(), 200*time.Millisecond)
		defer cancel()
		if _, err := units.Connect(ctx); !errors.Is(err, backend.ErrSilent) {
			t.Errorf("a connect gave %v", err)
		}
	})
}

func TestAbsentManagerIsNotSilent(t *testing.T) {
	dir := testenv.ShortDir(t)
	must(t, os.Mkdir(dir+"/systemd", 0o700))
	for _, left := range []string{"nothing", "a dead socket"} {
		if _, err := units.ConnectAt(t.Context(), dir); err == nil || errors.Is(err, backend.ErrSilent) || !strings.Contains(err.Error(), dir) {
			t.Errorf("with %s: %v", left, err)
		}
		fd, err := syscall.Socket(syscall.AF_UNIX, syscall.SOCK_STREAM, 0)
		must(t, err)
		_ = syscall.Bind(fd, &syscall.SockaddrUnix{Name: dir + "/systemd/private"}) // the second time it is there
		must(t, syscall.Close(fd))
	}
}
