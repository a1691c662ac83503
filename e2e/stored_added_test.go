package e2e

import (
	"bytes"
	"errors"
	"os"
	"path/filepath"
	"testing"

	"github.com/toolctl-dev/toolctl/internal/state/instance"
	"github.com/toolctl-dev/toolctl/internal/state/wire"
	"github.com/toolctl-dev/toolctl/internal/sys/lock"
	"github.com/toolctl-dev/toolctl/internal/testing/testenv"
	"github.com/toolctl-dev/toolctl/supervisor"
)

// testdata/v1/added holds the files, fields and requests that tasks, schedules, overlap and
// tracked code add to version 1. Like the rest, they are never regenerated.
const (
	addedDaemon = "added/daemon/"
	addedTask   = "added/task/"
)

func TestAddedFilesAreRead(t *testing.T) {
	for _, name := range []string{addedDaemon, addedTask} {
		dir := instance.Dir(filepath.Join(v1, name))
		launch, _ := dir.Launch()
		expectDecoded(t, launch, v1File(name+"launch.json"))
		if err := launch.CheckFeatures("today's keeper"); err != nil {
			t.Error(err)
		}
		history, lines := must(dir.History()), bytes.Split(bytes.TrimSpace(v1File(name+"history.jsonl")), []byte("\n"))
		if len(history) != len(lines) {
			t.Fatalf("%s: %d events of %d", dir, len(history), len(lines))
		}
		for i, event := range history {
			expectDecoded(t, event, lines[i])
		}
	}
	expectDecoded(t, instance.Dir(filepath.Join(v1, addedDaemon)).Record(), v1File(addedDaemon+"record.json"))
	task := instance.Dir(filepath.Join(v1, addedTask))
	timer, _ := task.Timer()
	slots, _ := task.Slots()
	expectDecoded(t, task.TaskRun(), v1File(addedTask+"task.json"))
	expectDecoded(t, timer, v1File(addedTask+"timer.json"))
	expectDecoded(t, slots, v1File(addedTask+"slots.json"))
}

func TestAddedWatcherLockIsRead(t *testing.T) {
	dir, stored := instance.Dir(t.TempDir()), v1File(addedDaemon+"watcher.lock")
	held := must(lock.Try(dir.WatcherLock()))
	defer func() { _ = held.Release() }()
	if err := errors.Join(held.Write(nil), os.WriteFile(dir.WatcherLock(), stored, 0o600)); err != nil {
		t.Fatal(err)
	}
	watcher, _ := dir.Watcher()
	_, note, _ := bytes.Cut(stored, []byte("\n"))
	expectDecoded(t, watcher, note)
}

func TestStoredTaskStaysDone(t *testing.T) {
	on(t, []backend{detached}, func(w *world) {
		w.restore(w.instanceDir(), addedTask+"launch.json", addedTask+"task.json", addedTask+"history.jsonl")
		w.write("toolctl.toml", task("d", "true", `creates = "backup.sql"`))
		w.write("backup.sql", "")
		w.run("start", "d")
		w.expectRuns()
		if st := w.status(); st.State != supervisor.Done || st.LastRun.IsZero() {
			w.Fatalf("%+v", st)
		}
	})
}

func TestStoredScheduleIsKnownAndRemoved(t *testing.T) {
	on(t, []backend{installed, agent}, func(w *world) {
		w.schedule("30 2 * * *")
		w.restore(w.instanceDir(), addedTask+"launch.json", addedTask+"slots.json")
		dir := filepath.Dir(w.unitPath())
		if w.backend == agent {
			w.restore(dir, addedTask+"toolctl."+v1ID+".plist")
		} else {
			w.restore(dir, addedTask+"toolctl-"+v1ID+".service", addedTask+"toolctl-"+v1ID+".timer")
		}
		if st := w.status(); !st.Installed || string(st.Backend) != w.backend.name() {
			w.Fatalf("%+v", st)
		}
		w.run("uninstall", "d")
		if left := must(filepath.Glob(filepath.Join(dir, "*"+filepath.Base(w.instanceDir())+"*"))); len(left) > 0 {
			w.Fatalf("uninstall has left %q", left)
		}
	})
}

func TestAddedFramesAreRead(t *testing.T) {
	for _, name := range []string{"code", "upgrade", "failed", "reload"} {
		expectFramesDecoded[wire.Request](t, "added/"+name+".client.frames")
		expectFramesDecoded[wire.Response](t, "added/"+name+".daemon.frames")
	}
}

func TestStoredClientUpgradesTodaysKeeper(t *testing.T) {
	testenv.Need(t, "/usr/bin/python3")
	on(t, []backend{detached}, func(w *world) {
		w.write("toolctl.toml", "[daemon.d]\ncommand = [\"python3\", \"app.py\"]\nready = \"notify\"\noverlap = true\n")
		w.write("helper.py", "")
		w.write("app.py", `import helper, os, signal, socket
signal.signal(signal.SIGHUP, signal.SIG_IGN)
socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM).sendto(b"READY=1", os.environ["NOTIFY_SOCKET"].replace("@", "\0", 1))
signal.pause()
`)
		old := w.up()
		w.recording("added/code").say(wire.OpHello, wire.OpCode)
		w.recording("added/upgrade").say(wire.OpHello, wire.OpCode, wire.OpUpgrade, wire.OpUpgrade, wire.OpUpgrade)
		upgraded := w.status()
		w.write("helper.py", "raise SystemExit('broken')")
		w.recording("added/failed").say(wire.OpHello, wire.OpCode, wire.OpUpgrade, wire.OpUpgrade)
		w.recording("added/reload").say(wire.OpHello, wire.OpReload)
		if st := w.status(); upgraded.PID == old.PID || st.PID != upgraded.PID || st.KeeperPID != old.KeeperPID || st.UpgradeError == "" {
			w.Fatalf("it was %+v, then %+v, and is %+v", old, upgraded, st)
		}
	})
}
