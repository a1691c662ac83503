package systemd

import (
	"maps"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/toolctl-dev/toolctl"
	"github.com/toolctl-dev/toolctl/internal/backend"
)

func (f *fixture) install() backend.Change {
	f.Helper()
	change, err := f.Install(f.Context(), f.job, false)
	f.must(err)
	return change
}

// disk returns every file and link of the job's.
func (f *fixture) disk() tree {
	found, pattern := tree{}, "*"+strings.TrimSuffix(f.unit, "service")+"*"
	for _, path := range append(glob(unitDirs()[0], pattern), glob(unitDirs()[0], "*/"+pattern)...) {
		entry, err := readEntry(path)
		f.must(err)
		found[path] = entry
	}
	return found
}

func TestSystemdInstallAndUninstall(t *testing.T) {
	f := newFixture(t, "rpc")
	f.job.Instance += `/o'b "5%h" é\`
	dry, err := f.Install(f.Context(), f.job, true)
	f.must(err)
	if _, installed := Installed(f.job.Spec); installed || len(f.disk()) > 0 || len(dry.Paths) != 3 || dry.Undo != nil {
		t.Fatalf("a dry run gave %+v and left %v", dry, f.disk())
	}
	if change := f.install(); len(change.Paths) != 3 || len(change.Warnings) == 0 || !strings.Contains(change.Warnings[0], "loginctl enable-linger") {
		t.Errorf("got %+v", change)
	}
	want := backend.Installation{Unit: f.unit, Path: filepath.Join(unitDirs()[0], f.unit), Instance: f.job.Instance, Ours: true}
	if got, _ := Installed(f.job.Spec); got != want || f.state() != (backend.State{}) {
		t.Errorf("got %+v in state %+v, want %+v", got, f.state(), want)
	}
	if again := f.install(); len(again.Paths) > 0 {
		t.Errorf("a repeat changed %v", again.Paths)
	}
	for _, count := range []int{3, 0} {
		if removed, err := f.Uninstall(f.Context(), f.job.Spec); err != nil || len(removed) != count || len(f.disk()) > 0 {
			t.Errorf("removed %v, %v and left %v", removed, err, f.disk())
		}
	}
}

func TestSystemdInstalledDaemonComesUpWithItsTarget(t *testing.T) {
	f := newFixture(t, "rpc")
	f.install()
	f.systemctl("start", "sockets.target", "default.target") // as the manager does at a login
	f.await("it to listen", func(s backend.State) bool { return s == backend.State{Listening: true} })
	f.job.Spec.Autostart = toolctl.AutostartLogin
	f.install()
	f.systemctl("start", "default.target")
	f.await("it to run", func(s backend.State) bool { return s.Phase == backend.Running })
	if got := f.systemctl("is-enabled", f.unit); got != "enabled" {
		t.Errorf("it is %s", got)
	}
	f.systemctl("disable", f.unit)
	if change := f.install(); len(change.Paths) != 2 {
		t.Errorf("enabling again changed %v", change.Paths)
	}
}

func TestSystemdReinstallMovesSocketsAndCanBeUndone(t *testing.T) {
	f := newFixture(t, "kept", "moved", "dropped")
	f.install()
	f.must(f.Start(f.Context(), f.unit, false))
	old, disk, pid := f.job.Spec.Sockets, f.disk(), f.state().PID

	at := func(name string) toolctl.Address { return toolctl.Address(filepath.Join(f.job.Instance, name)) }
	f.job.Spec.Sockets = map[string]toolctl.Address{"kept": old["kept"], "moved": at("elsewhere"), "added": at("new")}
	change := f.install()
	if got := f.state().PID; got != pid {
		t.Errorf("the install replaced process %d with %d", pid, got)
	}
	f.must(f.Restart(f.Context(), f.unit, nil))
	f.wantServed()
	for _, name := range []string{"moved", "dropped"} {
		if _, err := os.Stat(old[name].String()); err == nil {
			t.Errorf("%s is still there", old[name])
		}
	}

	f.must(change.Undo(f.Context()))
	f.job.Spec.Sockets = old
	f.wantServed()
	if !maps.Equal(f.disk(), disk) {
		t.Errorf("got %v, want %v", f.disk(), disk)
	}
}

func (f *fixture) socketUnit(name string) string {
	return strings.TrimSuffix(f.unit, "service") + name + ".socket"
}

func (f *fixture) wantDisarmed(name string) {
	f.Helper()
	if got := f.systemctl("is-active", f.socketUnit(name)); got == "active" {
		f.Errorf("socket %s is still active", name)
	}
}

func TestSystemdReinstallOutlastsAStartOfTheOldService(t *testing.T) {
	f := newFixture(t, "dropped", "moved", "the-last")
	f.install()
	// Closing the last socket arms the others, as a restart after a crash would.
	dropIns := filepath.Join(unitDirs()[0], f.socketUnit("the-last")+".d")
	f.must(os.Mkdir(dropIns, 0o755))
	t.Cleanup(func() { f.must(os.RemoveAll(dropIns)) })
	hook := "[Socket]\nExecStopPost=-systemctl --user start " + f.socketUnit("dropped") + " " + f.socketUnit("moved") + "\n"
	f.must(os.WriteFile(filepath.Join(dropIns, "hook.conf"), []byte(hook), 0o644))
	f.systemctl("daemon-reload")
	f.must(f.Start(f.Context(), f.unit, true))

	f.job.Spec.Sockets = map[string]toolctl.Address{"moved": toolctl.Address(filepath.Join(f.job.Instance, "elsewhere"))}
	f.install()
	f.wantDisarmed("dropped")
	f.must(f.Start(f.Context(), f.unit, true))
	f.wantServed()
}

func TestSystemdFindsASocketThatLostItsFile(t *testing.T) {
	// This is what a killed reinstall leaves, once anyone has reloaded the manager.
	setUp := func(t *testing.T) *fixture {
		f := newFixture(t, "lost")
		f.install()
		f.must(f.Start(f.Context(), f.unit, true))
		without := f.job
		without.Spec.Sockets, without.Spec.Autostart = nil, toolctl.AutostartLogin
		rendered, err := Files(without)
		f.must(err)
		_, after, err := planInstall(unitDirs()[0], f.unit, rendered)
		f.must(err)
		_, err = after.write()
		f.must(err)
		f.systemctl("daemon-reload")
		return f
	}
	t.Run("stop", func(t *testing.T) {
		f := setUp(t)
		f.must(f.Stop(f.Context(), f.unit, nil))
		f.wantDisarmed("lost")
	})
	t.Run("install", func(t *testing.T) {
		f := setUp(t)
		f.install()
		f.must(f.Start(f.Context(), f.unit, true))
		f.wantServed()
	})
}

func TestSystemdUndoOfAFirstInstallLeavesNothing(t *testing.T) {
	f := newFixture(t, "rpc")
	change := f.install()
	f.must(f.Start(f.Context(), f.unit, false))
	f.must(change.Undo(f.Context()))
	if len(f.disk()) > 0 || f.state() != (backend.State{}) {
		t.Errorf("left %v in state %+v", f.disk(), f.state())
	}
}

func TestSystemdFailedInstallKeepsTheEarlierOne(t *testing.T) {
	f := newFixture(t, "rpc")
	f.install()
	f.must(f.Start(f.Context(), f.unit, true))
	locked := filepath.Join(unitDirs()[0], "zz.target.wants") // written last
	f.must(os.Mkdir(locked, 0o500))
	defer os.Remove(locked)
	disk := f.disk()
	for why, extra := range map[string]map[string]map[string][]string{
		"is writable": {"Install": {"WantedBy": {"zz.target"}}},
		"bad-setting": {"Service": {"ExecStart": {"/bin/true"}}},
	} {
		job := f.job
		job.Spec.Systemd, job.Spec.Sockets = extra, map[string]toolctl.Address{"rpc": toolctl.Address(job.Instance + "/other")}
		_, err := f.Install(f.Context(), job, false)
		f.wantError(err, why)
		if !maps.Equal(f.disk(), disk) {
			t.Errorf("got %v, want %v", f.disk(), disk)
		}
		f.wantServed()
	}
}

func TestSystemdLeavesOthersFilesAlone(t *testing.T) {
	f := newFixture(t, "rpc")
	rendered, err := Files(f.job)
	f.must(err)
	store := filepath.Join(t.TempDir(), "unit")
	f.must(os.WriteFile(store, rendered[0].Content, 0o644))
	for _, file := range rendered {
		path := filepath.Join(unitDirs()[0], file.Name)
		for why, entry := range map[string]entry{
			"home-manager": {target: store}, "unmask": {target: os.DevNull}, "not written by toolctl": {content: "[Unit]\n"},
		} {
			f.must(entry.write(path))
			_, err := f.Install(f.Context(), f.job, false)
			f.wantError(err, why)
			if _, err = f.Uninstall(f.Context(), f.job.Spec); file.Name == f.unit {
				f.wantError(err, why)
				if got, ok := Installed(f.job.Spec); !ok || got.Ours || entry.target == store && got.Instance != f.job.Instance {
					t.Errorf("%s: got %+v, %v", why, got, ok)
				}
			}
			if !maps.Equal(f.disk(), tree{path: entry}) {
				t.Errorf("%s: left %v", why, f.disk())
			}
			f.must(os.Remove(path))
		}
	}
}

func TestSystemdInstallsWhereTheManagerLooks(t *testing.T) {
	f := newFixture(t)
	t.Setenv("XDG_CONFIG_HOME", t.TempDir())
	f.install()
	f.must(f.Start(f.Context(), f.unit, false))
	t.Setenv("HOME", t.TempDir())
	_, err := f.Install(f.Context(), f.job, false)
	f.wantError(err, "does not look for units")
}

func TestSystemdNeedCanBeReplacedAlone(t *testing.T) {
	db, web := newFixture(t), newFixture(t)
	web.job.Spec.Needs = []toolctl.Need{{Name: db.job.Spec.Name}}
	db.install()
	web.install()
	web.must(web.Start(t.Context(), web.unit, false))
	if got := db.state(); got.Phase != backend.Running {
		t.Fatalf("the need is %+v", got)
	}
	before := web.state()
	db.must(db.Restart(t.Context(), db.unit, nil))
	db.must(db.Halt(t.Context(), db.unit, nil))
	if got := web.state(); got != before {
		t.Errorf("got %+v, want %+v", got, before)
	}
}

func TestSystemdInstanceOfHandWrittenUnits(t *testing.T) {
	for content, want := range map[string]string{
		"Environment=A=1 'TOOLCTL_INSTANCE=/a b' B=2\r\n":     "/a b",
		`Environment = TOOLCTL_INSTANCE="%h/100%%h"`:          "/home/me/100%h",
		"Environment=TOOLCTL_INSTANCE=%S/x":                   "",
		"Environment=TOOLCTL_INSTANCE=/a\nEnvironment=\n":     "",
		"#Environment=TOOLCTL_INSTANCE=/a\nEnvironment=\"A\\": "",
	} {
		if got := instanceOf(content, "/home/me"); got != want {
			t.Errorf("%q: got %q, want %q", content, got, want)
		}
	}
}

func FuzzSystemdInstance(f *testing.F) {
	for _, seed := range []string{"/a", "/o'b \"%h\" $x\\", "/a\nb\u2028é", `Environment="\x`} {
		f.Add(seed)
	}
	f.Fuzz(func(t *testing.T, instance string) {
		instanceOf(instance, "/")
		rendered, err := Files(backend.Job{Spec: toolctl.Spec{App: "a", Name: "b", Command: []string{"c"}}, Argv: []string{"/d"}, Instance: instance})
		if err != nil {
			return
		}
		if got := instanceOf(string(rendered[0].Content), "/"); got != instance {
			t.Errorf("wrote %q and read %q", instance, got)
		}
	})
}
