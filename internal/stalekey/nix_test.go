package stalekey

import (
	"cmp"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"github.com/toolctl-dev/toolctl/internal/testing/nixtest"
)

// release is a package whose wrapper runs a daemon that uses libmid, which uses
// libdeep. The zero release is the first.
type release struct {
	version, deepVersion     string
	daemon, deep, mode, conf string
	docs, cli                string
	salt, deepSalt           string
}

func (r release) build(s *nixtest.Store) string {
	deep := s.Build(nixtest.Package{Name: "libdeep-" + cmp.Or(r.deepVersion, "1.0"), Salt: r.deepSalt, Files: map[string]string{
		"lib/deep.sh": "home=@out@\ngreeting=hello" + r.deep + "\n",
	}})
	mid := s.Build(nixtest.Package{Name: "libmid-3", Links: map[string]string{"lib/mid.sh": deep + "/lib/deep.sh"}})
	return s.Build(nixtest.Package{Name: "app-" + cmp.Or(r.version, "1.0"), Salt: r.salt, Files: map[string]string{
		"bin/d":          "#!/bin/sh\nexport MODE=m" + r.mode + "\nexec @out@/bin/.d-wrapped\n",
		"bin/.d-wrapped": "#!/bin/sh\n. " + mid + "/lib/mid.sh\n. @out@/etc/conf\necho $greeting #" + r.daemon + "\n",
		"etc/conf":       "#" + r.conf,
		"bin/cli":        "#!/bin/sh\n#" + r.cli,
		"share/doc/d.md": r.docs,
	}})
}

func TestStoreProgramThroughAProfile(t *testing.T) {
	t.Parallel()
	s := nixtest.New(t)
	other := s.Build(nixtest.Package{Name: "unrelated-1", Files: map[string]string{"bin/other": ""}})
	first := release{}.build(s)
	program := s.Profile(first) + "/bin/d"
	p := newProject(t, program)
	p.StoreDir = s.Dir
	keys := func() (closure, entry Key) {
		p.Spec.Key.Entry = false
		closure = p.key()
		p.Spec.Key.Entry = true
		return closure, p.key()
	}
	runningClosure, runningEntry := keys()
	expect(t, Compare(runningClosure, runningEntry), Stale, "the setting key changed")
	if got := runningClosure.StorePaths(); !slices.Equal(got, []string{first}) {
		t.Errorf("the roots are %q, want %q", got, first)
	}
	if got, want := runningClosure.Covers()[0], "the program "+program+" and its closure (3 store paths)"; got != want || len(s.Closure(first)) != 3 {
		t.Errorf("covers %q, want %q", got, want)
	}

	for _, c := range []struct {
		name       string
		release    release
		reason     string
		entryFresh bool
	}{
		{name: "a rebuild", release: release{salt: "2"}},
		{name: "a rebuilt dependency", release: release{deepSalt: "2"}},
		{name: "versions in names alone", release: release{version: "1.0.10", deepVersion: "2"}},
		{name: "the program", release: release{version: "1.1", daemon: "2"}, reason: "app changed from 1.0 to 1.1"},
		{name: "two levels down", release: release{deepVersion: "1.2", deep: "2"}, reason: "libdeep changed from 1.0 to 1.2"},
		{name: "the wrapper's variable", release: release{mode: "2"}, reason: "app-1.0 changed"},
		{name: "a file that it names", release: release{conf: "2"}, reason: "app-1.0 changed"},
		{name: "docs", release: release{docs: "2"}, reason: "app-1.0 changed", entryFresh: true},
		{name: "a sibling CLI", release: release{cli: "2"}, reason: "app-1.0 changed", entryFresh: true},
	} {
		s.Profile(c.release.build(s), other)
		if _, err := os.Stat(first); err == nil {
			s.GC() // the reasons must not need the old closure
		}
		closure, entry := keys()
		t.Run(c.name, func(t *testing.T) {
			if _, err := os.Stat(first); err == nil {
				t.Fatal("the first release is still there")
			}
			want := Verdict{State: Fresh}
			if c.reason != "" {
				want = Verdict{State: Stale, Reasons: []string{c.reason + " in the closure of the program " + program}}
			}
			expect(t, Compare(runningClosure, closure), want.State, want.Reasons...)
			if c.entryFresh {
				want = Verdict{State: Fresh}
			}
			expect(t, Compare(runningEntry, entry), want.State, want.Reasons...)
		})
	}
}

func TestStorePathsInTheSpec(t *testing.T) {
	t.Parallel()
	s := nixtest.New(t)
	p := newProject(t)
	p.StoreDir = s.Dir
	var app, data, conf string
	declare := func(salt, docs, contents, suffix string) func() {
		return func() {
			app = s.Build(nixtest.Package{Name: "app-1", Salt: salt, Files: map[string]string{"bin/d": "#!/bin/sh\n", "etc/a": "", "doc": docs}})
			data = s.Build(nixtest.Package{Name: "data-" + salt, Files: map[string]string{"a": contents}})
			conf = s.Build(nixtest.Package{Name: "d.conf", Script: "echo " + data + " > $out"})
			p.Spec.Command = []string{"/bin/sh", "-c", "exec " + app + "/bin/d " + app + "/etc/a", "--data=" + data + "/a"}
			p.Env = map[string]string{"DATA": data + suffix}
			p.Spec.Watch = []string{conf}
		}
	}
	p.Spec.Key.Entry = true
	declare("1", "", "", "")()
	if got, want := p.key().StorePaths(), slices.Sorted(slices.Values([]string{app, data, conf})); !slices.Equal(got, want) {
		t.Errorf("the roots are %q, want %q", got, want)
	}
	p.after(declare("2", "new docs", "", ""), Fresh)
	p.after(declare("2", "new docs", "", "/a"), Stale, "the variable DATA changed")
	p.after(declare("3", "new docs", "new", "/a"), Stale,
		"data changed from 2 to 3 in the closure of argument 3 (--data)",
		"data changed from 2 to 3 in the closure of the variable DATA",
		"the file "+s.Dir+"/*-d.conf changed")

	p.Spec.Key.Value = "baked"
	if got := p.key().StorePaths(); !slices.Contains(got, app) {
		t.Errorf("with a supplied key the roots %q lack the program", got)
	}
}

func TestClosureMembersComeAndGo(t *testing.T) {
	old := []Member{{Name: "app-1", Sum: "a"}, {Name: "zlib-1.2", Sum: "z"}, {Name: "ssl-3.0-bin", Sum: "b"}, {Name: "ssl-3.0", Sum: "s"}}
	now := []Member{{Name: "app-2", Sum: "a"}, {Name: "zstd-1.5", Sum: "y"}, {Name: "ssl-3.1-bin", Sum: "b"}, {Name: "ssl-3.1", Sum: "t"}}
	want := []string{"ssl changed from 3.0 to 3.1", "zstd-1.5 is new", "zlib-1.2 is no longer"}
	if got := closureChanges(old, now); !slices.Equal(got, want) {
		t.Errorf("got %q, want %q", got, want)
	}
}

func TestKeyOfAStorePath(t *testing.T) {
	s := nixtest.New(t)
	s.Setenv()
	self, err := os.Executable()
	must(t, err)
	dep := s.Build(nixtest.Package{Name: "dep-1", Files: map[string]string{"a": ""}})
	// The build asks this test binary for the key of its own unfinished output.
	keyFile := filepath.Join(t.TempDir(), "key")
	app := s.Build(nixtest.Package{
		Name:   "app-1",
		Files:  map[string]string{"bin/d": "#!/bin/sh\n# @out@"},
		Links:  map[string]string{"dep": "../" + filepath.Base(dep)},
		Script: ": " + dep + "; " + printKeyVariable + "=$out '" + self + "' > '" + keyFile + "'",
	})
	p := newProject(t, app+"/bin/d")
	p.link("result", app)
	if root, ok := StorePathOf(p.at("result/bin/d")); root != app || !ok {
		t.Errorf("StorePathOf gives %q, %t", root, ok)
	}
	if root, ok := StorePathOf(p.dir); ok {
		t.Errorf("StorePathOf gives %q outside the store", root)
	}

	t.Setenv("PATH", "") // no Nix program is needed
	sum, err := Program(t.Context(), p.at("result"), false)
	must(t, err)
	if inBuild, _ := os.ReadFile(keyFile); string(inBuild) != sum {
		t.Errorf("the key is %q inside the build and %q after it", inBuild, sum)
	}
	if members := p.key().Parts[0].Members; len(members) != 2 {
		t.Errorf("the closure is %v, want it to follow a relative link", members)
	}
	readsNothing(t, p.Input)
}

func TestProtect(t *testing.T) {
	for _, withNix := range []bool{true, false} {
		t.Run(map[bool]string{true: "with nix-store", false: "without"}[withNix], func(t *testing.T) {
			s := nixtest.New(t)
			s.Setenv()
			dir, searchPath := filepath.Join(t.TempDir(), "my roots"), os.Getenv("PATH")
			protect := func(paths ...string) {
				t.Helper()
				if !withNix {
					t.Setenv("PATH", "")
					defer t.Setenv("PATH", searchPath)
				}
				must(t, Protect(t.Context(), dir, paths))
			}
			survivors := func(paths ...string) []string {
				s.GC()
				return slices.DeleteFunc(paths, func(path string) bool { _, err := os.Stat(path); return err != nil })
			}
			app := release{}.build(s)
			extra := s.Build(nixtest.Package{Name: "extra", Script: ": > $out"})
			garbage := s.Build(nixtest.Package{Name: "garbage", Script: ": > $out"})

			protect(append(newProject(t, app+"/bin/d").key().StorePaths(), extra)...)
			direct, _ := filepath.Glob(os.Getenv("NIX_STATE_DIR") + "/gcroots/*/toolctl-*")
			if withNix && len(direct) > 0 {
				t.Errorf("nix-store failed, and %q were written instead", direct)
			}
			if got := survivors(app, extra, garbage); !slices.Equal(got, []string{app, extra}) {
				t.Fatalf("%q survived", got)
			}
			if out, err := exec.Command(app + "/bin/d").CombinedOutput(); string(out) != "hello\n" {
				t.Errorf("after a collection the program says %q: %v", out, err)
			}

			protect(extra)
			if got := survivors(app, extra); !slices.Equal(got, []string{extra}) {
				t.Errorf("%q survived the replacement of the set", got)
			}
			if err := Protect(t.Context(), dir, []string{app, extra}); err == nil || !strings.Contains(err.Error(), app) {
				t.Errorf("protecting a path that is gone: %v", err)
			}

			protect()
			must(t, Unprotect(dir))
			if got := survivors(extra, dir); len(got) > 0 {
				t.Errorf("%q survived without a root", got)
			}
		})
	}
}

func TestProtectKeepsTheOldRootsWhenItFails(t *testing.T) {
	s := nixtest.New(t)
	s.Setenv()
	a := s.Build(nixtest.Package{Name: "a", Script: ": > $out"})
	b := s.Build(nixtest.Package{Name: "b", Script: ": > $out"})
	dir := filepath.Join(t.TempDir(), "roots")
	must(t, Protect(t.Context(), dir, []string{a}))

	t.Setenv("PATH", "")
	t.Setenv("NIX_STATE_DIR", filepath.Join(t.TempDir(), "none"))
	for range 2 {
		if err := Protect(t.Context(), dir, []string{b}); err == nil || !strings.Contains(err.Error(), "nix-store") {
			t.Errorf("without a way to register a root: %v", err)
		}
	}
	// This succeeds only if the set is unchanged, which asks nothing of Nix.
	must(t, Protect(t.Context(), dir, []string{a, a}))
}
