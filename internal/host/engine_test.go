package host

import (
	"os"
	"path/filepath"
	"slices"
	"testing"
	"testing/synctest"
	"time"
)

func delays(ran time.Duration, ownFault bool) (all []time.Duration) {
	for s := Strikes(0); len(all) < 1000; {
		s = s.After(ran, ownFault)
		delay, again := s.Delay()
		if !again {
			break
		}
		all = append(all, delay)
	}
	return all
}

func TestFirstRetryIsImmediateAndALoopEnds(t *testing.T) {
	const ms = time.Millisecond
	if got := delays(0, true); !slices.Equal(got, []time.Duration{0, 100 * ms, 200 * ms, 400 * ms, 800 * ms, 1600 * ms}) {
		t.Errorf("faults: %v", got)
	}
	if got := delays(0, false); len(got) != 48 || got[7] != 0 || got[8] != 100*ms {
		t.Errorf("kills: %v", got)
	}
	if got := delays(steady, true); len(got) != 1000 || slices.Max(got) != 0 {
		t.Errorf("steady runs are retried %d times", len(got))
	}
}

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
	step("made anew", os.Mkdir(path, 0o700), b, true)
}
