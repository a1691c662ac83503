package supervisor

import (
	"errors"
	"os"
	"path/filepath"
	"testing"

	"github.com/toolctl-dev/toolctl"
	"github.com/toolctl-dev/toolctl/internal/state/instance"
)

func check(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

// stopped returns the Supervisor of a daemon that was started once.
func stopped(t *testing.T) *Supervisor {
	s, err := New(toolctl.Spec{App: "test", Name: "d", Command: []string{"true"}}, Options{StateDir: t.TempDir()})
	check(t, err)
	launch, err := s.dir.Capture(s.spec)
	launch.Backend = instance.Detached
	check(t, errors.Join(err, s.dir.Make(), s.dir.WriteLaunch(launch, false)))
	return s
}

func TestListPassesOverTheApplicationsOwnDirectories(t *testing.T) {
	s := stopped(t)
	cache := filepath.Join(s.opts.StateDir, "test", "cache")
	check(t, errors.Join(os.Mkdir(cache, 0o700), os.Chmod(cache, 0o775)))
	if all, err := List("test", s.opts); err != nil || len(all) != 1 || all[0].Dir() != s.Dir() {
		t.Fatalf("got %v, %v", all, err)
	}
	check(t, os.Chmod(s.Dir(), 0o775))
	if _, err := List("test", s.opts); err == nil {
		t.Error("an instance that others can write to is listed")
	}
}
