package spawn

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"slices"
	"strconv"
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/toolctl-dev/toolctl/internal/sys/proc"
)

func TestLifeOfAWorker(t *testing.T) {
	onEachBackend(t, func(t *testing.T, c Command) {
		check(t, syscall.Mkfifo(filepath.Join(c.Dir, "code"), 0o600))
		c = c.shell(`read code <code; exit $code`)
		c.Name = "job"
		w := started(t, c)
		if w.Backend != c.Backend || (w.Unit == "") != (c.Backend == Detached) {
			t.Errorf("it runs as %+v", w)
		}
		if status, err := w.Status(); err != nil || status.State != Running {
			t.Errorf("its status is %+v, %v", status, err)
		}
		var stored Worker
		data, err := json.Marshal(w)
		check(t, errors.Join(err, json.Unmarshal(data, &stored)))
		if listed, err := List(c.Registry); stored != w || !slices.Equal(listed, []Worker{w}) {
			t.Errorf("stored as %+v, listed as %+v (%v), want %+v", stored, listed, err, w)
		}
		if err := w.Forget(t.Context()); err == nil {
			t.Error("a running worker was forgotten")
		}
		brief, cancel := context.WithTimeout(t.Context(), time.Millisecond)
		defer cancel()
		if _, err := w.Wait(brief); !errors.Is(err, context.DeadlineExceeded) {
			t.Errorf("Wait for a running worker returned %v", err)
		}

		check(t, os.WriteFile(filepath.Join(c.Dir, "code"), []byte("7\n"), 0))
		wantEnd(t, stored, Exited, 7)
		if again := started(t, c); again != w {
			t.Errorf("the name was started again, as %+v", again)
		}
		check(t, errors.Join(w.Forget(t.Context()), w.Forget(t.Context())))
		if _, err := Find(c.Registry, c.Name); !errors.Is(err, fs.ErrNotExist) || !slices.Equal(entries(t, c.Registry), []string{lockName}) {
			t.Errorf("after Forget: %v, with %q", err, entries(t, c.Registry))
		}

		// The old handle has nothing to do with the next worker of its name.
		next := started(t, c.shell("exit 9"))
		wantEnd(t, next, Exited, 9)
		wantEnd(t, w, Gone, -1)
		check(t, w.Forget(t.Context()))
		wantEnd(t, next, Exited, 9)
	})
}

func TestSignalsFromOutside(t *testing.T) {
	onEachBackend(t, func(t *testing.T, c Command) {
		c.Argv = []string{"sleep", "300"}
		for _, sig := range []syscall.Signal{syscall.SIGINT, syscall.SIGTERM, syscall.SIGKILL} {
			w := started(t, c)
			check(t, syscall.Kill(w.PID, sig))
			wantEnd(t, w, Exited, 128+int(sig))
		}
		w := started(t, c)
		check(t, syscall.Kill(-w.group.Leader.PID, syscall.SIGKILL))
		wantEnd(t, w, Gone, -1)
		if got, _ := os.ReadFile(c.Output); len(got) > 0 {
			t.Errorf("the shell has added %q to the output", got)
		}
	})
}

func TestStopIsWhole(t *testing.T) {
	onEachBackend(t, func(t *testing.T, c Command) {
		for name, test := range map[string]struct {
			script string
			grace  time.Duration
			code   int
		}{
			"polite":   {`trap 'exit 5' TERM; sh -c 'echo $$; exec sleep 300' & wait`, time.Minute, 5},
			"frozen":   {`sh -c 'kill -STOP $PPID; echo $$; exec sleep 300' & wait`, time.Minute, 143},
			"stubborn": {`trap '' TERM; sh -c 'echo $$; exec sleep 300' & wait`, 20 * time.Millisecond, 137},
		} {
			c.Output = filepath.Join(c.Dir, name)
			w := started(t, c.shell(test.script))
			pid, _ := strconv.Atoi(awaitLine(t, c.Output))
			child, err := proc.Identify(pid)
			check(t, err)
			check(t, w.Stop(t.Context(), test.grace))
			if child.Alive() || w.process.Alive() || w.group.Leader.Alive() {
				t.Errorf("%s: a process is left", name)
			}
			wantEnd(t, w, Exited, test.code)
		}
	})
}

func TestStopSparesAStranger(t *testing.T) {
	c := newCommand(t, Detached)
	c.Argv = []string{"sleep", "300"}
	stranger := started(t, c)
	for name, age := range map[string]func(*proc.ID){
		"an earlier owner of the pid": func(id *proc.ID) { id.Start-- },
		"an earlier boot":             func(id *proc.ID) { id.Boot = "another" },
	} {
		old := stranger
		age(&old.process)
		age(&old.group.Leader)
		check(t, old.Stop(t.Context(), 0))
		wantEnd(t, old, Gone, -1)
		if !stranger.process.Alive() {
			t.Fatalf("the handle of %s has killed a stranger", name)
		}
	}
}

func TestStopAllGoesPastUnreadableRecords(t *testing.T) {
	c := newCommand(t, Detached)
	if listed, err := List(c.Registry); listed != nil || err != nil || StopAll(t.Context(), c.Registry, 0) != nil || entries(t, c.Dir) != nil {
		t.Error("a missing registry must be empty, and stay missing")
	}
	c.Argv = []string{"sleep", "300"}
	workers := []Worker{started(t, c), started(t, c)}
	check(t, os.WriteFile(filepath.Join(c.Registry, "torn.json"), []byte(`{"form`), 0o600))
	check(t, os.WriteFile(filepath.Join(c.Registry, "newer.json"), []byte(`{"format":2,"process":"new"}`), 0o600))

	err := StopAll(t.Context(), c.Registry, time.Minute)
	if !errors.Is(err, errors.ErrUnsupported) || !strings.Contains(err.Error(), "torn.json is damaged") {
		t.Errorf("got %v, want both records named", err)
	}
	for _, w := range workers {
		wantEnd(t, w, Exited, 143)
	}
	c.Name = "torn"
	if _, err := Start(t.Context(), c); err == nil {
		t.Error("a worker whose record cannot be read was started again")
	}
}

const formatOne = `{"format":1,"id":"00ff","name":"job","started":"2026-01-02T03:04:05Z","backend":"systemd","unit":"u.service",` +
	`"process":{"pid":12,"start":3,"boot":"b","host":"h"},"group":{"leader":{"pid":11,"start":3,"boot":"b","host":"h"},"session":true},"later":1}`

func TestFormatOneStaysReadable(t *testing.T) {
	dir := newCommand(t, Detached).Dir
	check(t, os.WriteFile(filepath.Join(dir, "job.json"), []byte(formatOne+"\n"), 0o600))
	check(t, os.WriteFile(filepath.Join(dir, "job.status"), []byte("00ff 3\n      "), 0o600))
	w, err := Find(dir, "job")
	if err != nil || w.PID != 12 || w.Unit != "u.service" || w.group.Leader.PID != 11 {
		t.Fatalf("got %+v (%v)", w, err)
	}
	wantEnd(t, w, Exited, 3)
}

func FuzzStoredFormats(f *testing.F) {
	for _, seed := range []string{formatOne, "null", `{"format":1,"registry":"/r","name":"../x"}`, "00ff 137\n  ", "00ff 13", "00ff -1\n"} {
		f.Add(seed)
	}
	f.Fuzz(func(t *testing.T, content string) {
		var w Worker
		if json.Unmarshal([]byte(content), &w) == nil && w.Registry != "" && filepath.Dir(w.file(statusSuffix)) != filepath.Clean(w.Registry) {
			t.Errorf("the handle leads out of its registry: %+v", w)
		}
		if code, ok := parseStatus(content, "00ff"); ok && !strings.Contains(content, fmt.Sprint(code, "\n")) {
			t.Errorf("read %d from %q", code, content)
		}
	})
}
