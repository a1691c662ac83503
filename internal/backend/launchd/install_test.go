package launchd

import (
	"bytes"
	"os"
	"os/user"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"github.com/toolctl-dev/toolctl"
	"github.com/toolctl-dev/toolctl/internal/backend"
	"github.com/toolctl-dev/toolctl/internal/testing/testenv/launchdtest"
)

func TestLaunchdInstallLifecycle(t *testing.T) {
	f, ctx := newFixture(t), t.Context()
	f.job.Spec.Limits.Memory = 1 << 30
	dry, err := f.Install(ctx, f.job, true)
	if err != nil || !slices.Equal(dry.Paths, []string{f.installed}) || dry.Undo != nil || !strings.Contains(strings.Join(dry.Warnings, ""), "limits.memory") {
		t.Errorf("dry run = %+v, %v", dry, err)
	}
	f.expectAbsent(filepath.Join(f.dir, "Library"))

	f.install()
	f.expectState(backend.State{})
	want := backend.Installation{Unit: f.unit, Path: f.installed, Instance: f.job.Instance, Ours: true}
	if got, ok := f.agents.installed(f.job.Spec); !ok || got != want {
		t.Errorf("installed = %+v, %v", got, ok)
	}
	written, err := os.Stat(f.installed)
	f.must(err)
	again := f.install()
	if now, err := os.Stat(f.installed); err != nil || !os.SameFile(written, now) || again.Paths != nil {
		t.Errorf("an unchanged plist was rewritten: %+v, %v", again, err)
	}

	f.must(f.Start(ctx, f.unit, true))
	pid := f.expectAnswer(f.dial(), "v1")
	old := f.address()
	f.setArgument("v2")
	f.job.Spec.Sockets["main"] = old + "2"
	f.install()
	f.must(f.Start(ctx, f.unit, false))
	f.expectState(backend.State{Phase: backend.Running, Listening: true, PID: pid})
	f.must(f.Restart(ctx, f.unit, nil))
	f.expectAnswer(f.dial(), "v2")
	f.expectAbsent(old.String())

	f.must(f.Stop(ctx, f.unit, nil))
	f.expectNothingLeft()
	f.must(f.Restart(ctx, f.unit, nil))
	f.expectAnswer(f.dial(), "v2")

	f.launchctl("bootout")
	for _, want := range [][]string{{f.installed}, nil} {
		if got, err := f.Uninstall(ctx, f.job.Spec); err != nil || !slices.Equal(got, want) {
			t.Errorf("Uninstall = %q, %v; want %q", got, err, want)
		}
	}
	f.expectNothingLeft()
	f.expectAbsent(f.installed)
}

func TestLaunchdStartWaitsOutABootout(t *testing.T) {
	f := newFixture(t)
	f.setArgument("stubborn")
	f.job.Spec.Launchd = map[string]any{"ExitTimeOut": 1}
	f.install()
	f.must(f.Start(t.Context(), f.unit, false))
	old := f.awaitDaemon(0)
	f.launchctl("bootout")
	f.must(f.Start(t.Context(), f.unit, false))
	if f.expectAnswer(f.dial(), "stubborn") == old {
		t.Error("the departing process counted as started")
	}
	f.launchctl("kill", "KILL")
}

func TestLaunchdUndoRestoresTheOldAgent(t *testing.T) {
	f, ctx := newFixture(t), t.Context()
	f.install()
	f.must(f.Start(ctx, f.unit, true))
	f.job.Argv = []string{filepath.Join(f.dir, "absent")}
	change := f.install()
	f.refused(f.Restart(ctx, f.unit, nil), "could not run")
	f.must(change.Undo(ctx))
	f.expectAnswer(f.dial(), "v1")
}

func TestLaunchdUndoRestoresAnAbsence(t *testing.T) {
	f, ctx := newFixture(t), t.Context()
	label := strings.TrimSuffix(filepath.Base(f.installed), ".plist")
	f.must(f.client.Disable(ctx, label))
	change := f.install()
	f.must(f.Start(ctx, f.unit, false))
	f.must(change.Undo(ctx))
	f.expectNothingLeft()
	f.expectAbsent(f.installed)
	if disabled, err := f.client.Disabled(ctx, label); err != nil || !disabled {
		t.Errorf("Disabled = %v, %v", disabled, err)
	}
	f.must(f.client.Enable(ctx, label))
}

func TestLaunchdFailedInstallUndoesItself(t *testing.T) {
	f := newFixture(t)
	launchdtest.Scene(t, f.env, "fail", "enable", "1", "1")
	f.install()
	_, want, err := File(f.job)
	f.must(err)
	f.launchctl("disable")
	f.setArgument("v2")
	_, err = f.Install(t.Context(), f.job, false)
	f.refused(err, "not permitted")
	if got, err := os.ReadFile(f.installed); err != nil || !bytes.Equal(got, want) {
		t.Errorf("the plist is %s, %v", got, err)
	}
	f.install()
	f.must(f.Start(t.Context(), f.unit, true))
	f.expectAnswer(f.dial(), "v2")
}

func TestLaunchdLeavesForeignFilesAlone(t *testing.T) {
	for name, place := range map[string]func(path string, ours []byte) error{
		"link": func(path string, ours []byte) error {
			if err := os.Symlink(path+".target", path); err != nil {
				return err
			}
			return os.WriteFile(path, ours, 0o600)
		},
		"dangling link": func(path string, _ []byte) error { return os.Symlink(path+".target", path) },
		"read-only":     func(path string, ours []byte) error { return os.WriteFile(path, ours, 0o444) },
		"garbage":       func(path string, _ []byte) error { return os.WriteFile(path, []byte("<"), 0o600) },
		"another's": func(path string, ours []byte) error {
			return os.WriteFile(path, bytes.ReplaceAll(ours, []byte("TOOLCTL_"), []byte("OTHER_")), 0o600)
		},
	} {
		t.Run(name, func(t *testing.T) {
			f := newFixture(t)
			_, ours, err := File(f.job)
			f.must(err)
			f.must(os.MkdirAll(string(f.agents), 0o700))
			f.must(place(f.installed, ours))
			before, _ := os.ReadFile(f.installed)
			if got, ok := f.agents.installed(f.job.Spec); !ok || got.Ours {
				t.Errorf("installed = %+v, %v", got, ok)
			}
			f.setArgument("v2")
			_, err = f.Install(t.Context(), f.job, false)
			f.refused(err, "move it away")
			_, err = f.Uninstall(t.Context(), f.job.Spec)
			f.refused(err, "move it away")
			if after, _ := os.ReadFile(f.installed); !bytes.Equal(before, after) {
				t.Errorf("the file became %s", after)
			}
		})
	}
}

func TestLaunchdInstalledWithoutAnAgent(t *testing.T) {
	for _, home := range []string{t.TempDir(), ""} {
		t.Setenv("HOME", home)
		if got, ok := Installed(toolctl.Spec{App: "a", Name: "b"}); ok {
			t.Errorf("HOME=%s: found %+v", home, got)
		}
	}
}

func TestLaunchdProtected(t *testing.T) {
	home := t.TempDir()
	t.Setenv("HOME", home)
	if err := os.Mkdir(home+"/Documents", 0o700); err != nil {
		t.Fatal(err)
	}
	if err := os.Symlink("Documents", home+"/work"); err != nil {
		t.Fatal(err)
	}
	for path, want := range map[string]bool{
		home + "/Documents": true, home + "/desktop/x": true, home + "/work/new/file": true, "/Volumes/usb/x": true,
		home + "/Library/Mobile Documents/x": true,
		home:                                 false, home + "/Documents2": false, home + "/src/Documents": false, "Documents": false, "": false,
	} {
		if got := inProtectedFolder("/usr", path); got != want {
			t.Errorf("%q: got %v", path, got)
		}
	}
}

func TestAgentsAreFoundWithoutAnEnvironment(t *testing.T) {
	me, err := user.Current()
	if err != nil {
		t.Fatal(err)
	}
	t.Setenv("HOME", "")
	if got, want := userAgentsDir(), filepath.Join(me.HomeDir, "Library", "LaunchAgents"); string(got) != want {
		t.Fatalf("got %q, want %q", got, want)
	}
}
