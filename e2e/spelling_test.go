//go:build darwin || likemacos

package e2e

import (
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/toolctl-dev/toolctl"
	"github.com/toolctl-dev/toolctl/internal/state/instance"
	"github.com/toolctl-dev/toolctl/internal/testing/testenv"
	"github.com/toolctl-dev/toolctl/supervisor"
)

// twoSpellings makes a project, and returns its path as the disk has it and in lower case.
func (w *world) twoSpellings() (onDisk, typed string) {
	w.Helper()
	parent, name := w.root, filepath.Base(w.root)
	if testenv.LikeMacOS {
		parent = testenv.FoldedDir
	}
	onDisk, typed = filepath.Join(parent, "Code", name), filepath.Join(parent, "code", name)
	w.check(os.MkdirAll(onDisk, 0o700))
	if _, err := os.Stat(typed); err != nil {
		testenv.Skip(w, "the disk does not ignore case")
	}
	w.dir = onDisk
	w.declare()
	return onDisk, typed
}

// cd sets $PWD too, which Go returns as the working directory.
func (w *world) cd(dir string) {
	w.dir = dir
	w.setenv("PWD=" + dir)
}

func TestProjectHasOneInstanceHoweverItIsSpelled(t *testing.T) {
	on(t, []backend{detached, job}, func(w *world) {
		onDisk, typed := w.twoSpellings()
		w.cd(typed)
		first := w.up()
		w.cd(onDisk)
		if st := w.up(); st.PID != first.PID || st.Scope != onDisk || st.Stale != supervisor.Fresh {
			w.Fatalf("first %+v\nthen %+v", first, st)
		}
		found, err := supervisor.Find("toolctl", "d", typed, supervisor.Options{StateDir: w.state})
		if err != nil || found.Dir() != w.instanceDir() {
			w.Fatalf("a Go tool finds another instance: %v", err)
		}

		w.check(os.Remove(filepath.Join(onDisk, "toolctl.toml")))
		w.cd(typed)
		w.run("stop", "d")
		w.expectNoProgram()
	})
}

func TestInstanceUnderAnotherSpellingStaysReachable(t *testing.T) {
	on(t, []backend{detached}, func(w *world) {
		onDisk, typed := w.twoSpellings()
		// The release made this directory for a start from there.
		w.check(instance.For(w.state, toolctl.Spec{App: "toolctl", Name: "d", Project: typed}).Make())
		w.cd(typed)
		first := w.up()
		w.cd(onDisk)
		if st := w.up(); first.Scope != typed || st.PID != first.PID || st.Stale != supervisor.Fresh {
			w.Fatalf("first %+v\nthen %+v", first, st)
		}
	})
}

func TestCheckWarnsOfLoaderVariablesThatMacOSDrops(t *testing.T) {
	on(t, []backend{detached}, func(w *world) {
		w.write("script", "#!/usr/bin/env python3\n")
		for command, warns := range map[string]bool{`["./script"]`: true, `"./script --flag"`: true, quote(testenv.Bin("witness") + " | cat"): false} {
			w.write("toolctl.toml", "[daemon.d]\nenv = { DYLD_LIBRARY_PATH = \"/lib\" }\ncommand = "+command)
			if r := w.run("check"); strings.Contains(r.stdout+r.stderr, "macOS removes DYLD_LIBRARY_PATH") != warns {
				w.Errorf("%s: %s", command, r)
			}
		}
	})
}

// kqueue sends no event when a link is replaced. inotify sends none for a write through a hard
// link in another directory, which stands for that on Linux.
func TestAtOnceFindsAChangeThatSendsNoEvent(t *testing.T) {
	on(t, []backend{detached}, func(w *world) {
		w.write("../elsewhere/0", "0")
		w.check(os.Link(filepath.Join(w.root, "elsewhere/0"), filepath.Join(w.dir, "conf")))
		change := func(version string) {
			w.check(os.WriteFile(filepath.Join(w.root, "elsewhere/0"), []byte(version), 0o600))
		}
		if !testenv.LikeMacOS {
			change = func(version string) {
				w.write("../elsewhere/"+version, version)
				w.check(os.Rename(w.link("../elsewhere/"+version, "conf.new"), filepath.Join(w.dir, "conf")))
			}
		}
		w.declare(atOnce, `watch = "conf"`)
		st := w.up()
		for _, version := range []string{"1", "2"} { // the watcher's first look may find the first
			change(version)
			st = w.awaitSuccessor(st.PID)
		}
	})
}
