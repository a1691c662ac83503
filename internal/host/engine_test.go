package host

import (
	"os"
	"path/filepath"
	"testing"
	"testing/synctest"
	"time"
)

func TestIdleCountsFromTheLastUseAndThenAdmitsNobody(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		var a Activity
		began := time.Now()
		release, _ := a.Admit()
		time.AfterFunc(time.Hour, release)
		if !a.CloseWhenIdle(t.Context(), time.Minute, func() bool { return false }) || time.Since(began) != time.Hour+time.Minute {
			t.Errorf("it closed after %s", time.Since(began))
		}
		if _, ok := a.Admit(); ok {
			t.Error("it admits after closing")
		}
	})
}

func TestCallersOwnTestPutsOffIdleness(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		var a Activity
		began := time.Now()
		a.CloseWhenIdle(t.Context(), time.Minute, func() bool { return time.Since(began) < time.Hour })
		if time.Since(began) != time.Hour {
			t.Errorf("it closed after %s", time.Since(began))
		}
	})
}

func TestDirectoryIsGoneOnlyOnProof(t *testing.T) {
	root := t.TempDir()
	path := filepath.Join(root, "project")
	step := func(what string, err error, b boundDir, want bool) {
		t.Helper()
		if err != nil || b.gone() != want {
			t.Fatalf("%s: gone is %v, %v", what, b.gone(), err)
		}
	}
	err := os.Mkdir(path, 0o700)
	info, _ := os.Stat(path)
	b := boundDir{path, info}
	step("in place", err, b, false)
	step("moved away", os.Rename(path, path+".old"), b, true)
	step("unreadable", os.Symlink(path, path), b, false)
	step("deleted", os.Remove(path), b, true)
	step("made again", os.Mkdir(path, 0o700), b, true)
}
