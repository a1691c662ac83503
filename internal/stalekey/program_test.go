package stalekey

import (
	"context"
	"os"
	"slices"
	"strings"
	"syscall"
	"testing"
	"time"
)

func TestContentsCountAndTimeStampsDoNot(t *testing.T) {
	p := newProject(t, "d")
	stamp := func(when time.Time) { must(t, os.Chtimes(p.at("bin/d"), when, when)) }
	p.write("bin/d", "build 1")
	stamp(time.Unix(1e9, 0))
	p.settle("bin/d")
	p.after(func() { p.write("bin/d", "build 2"); stamp(time.Unix(1e9, 0)) }, Stale, "the program "+p.at("bin/d")+" changed")
	p.after(func() { p.write("bin/d", "build 2"); stamp(time.Unix(2e9, 0)) }, Fresh)
}

func TestLinkMovesToAnotherVersion(t *testing.T) {
	p := newProject(t, "./bin/d")
	p.write("v1/d", "one")
	p.write("v1b/d", "one")
	p.write("v2/d", "two")
	p.link("bin/d", "../v1/d")
	p.after(func() { p.link("bin/d", "../v1b/d") }, Fresh)
	p.after(func() { p.link("bin/d", "../v2/d"); must(t, os.RemoveAll(p.at("v1b"))) }, Stale, "the program "+p.at("bin/d")+" changed")
}

func TestProgramPathCounts(t *testing.T) {
	p := newProject(t, "a/python")
	p.write("a/python", "same")
	p.write("b/python", "same")
	p.after(func() { p.Spec.Command = []string{"b/python"} }, Stale, "the path of the command changed")
	p.Spec.Native = true
	p.after(func() { p.Spec.Command = []string{"a/python"} }, Fresh)
}

func TestCoveredFiles(t *testing.T) {
	files := map[string]string{
		"bin/python3": "py", "bin/node": "js", "bin/env": "env", "bin/sh": "sh", "bin/uv": "uv", "bin/java": "jvm", "bin/db": "db",
		"other/db": "db", "my app": "app", "app.py": "", "app.js": "", "app": "", "app.jar": "", "data.db": "", "data.py": "",
		"direct": "#!bin/python3 -u\n", "viaenv": "#!/usr/bin/env python3\r\n", "split": "#!/usr/bin/env -S A=1 node --x\n",
		"nested": "#!./direct\n", "loop": "#!./loop\n",
	}
	for _, c := range []struct{ command, covered []string }{
		{[]string{"db", "data.db"}, []string{"bin/db"}},
		{[]string{"./direct", "data.py"}, []string{"direct", "bin/python3"}},
		{[]string{"./viaenv"}, []string{"viaenv", "bin/python3"}},
		{[]string{"./split"}, []string{"split", "bin/node"}},
		{[]string{"./nested"}, []string{"nested", "direct", "bin/python3"}},
		{[]string{"./loop"}, []string{"loop"}},
		{[]string{"python3", "app.py", "data.py"}, []string{"bin/python3", "app.py"}},
		{[]string{"python3", "-u", "-W", "data.db", "-Xdev", "app"}, []string{"bin/python3", "app"}},
		{[]string{"python3", "-m", "app", "data.py"}, []string{"bin/python3"}},
		{[]string{"python3", "-umapp", "data.py"}, []string{"bin/python3"}},
		{[]string{"python3", "-c", "pass", "data.py"}, []string{"bin/python3"}},
		{[]string{"node", "--env-file", "data.db", "--inspect", "app.js"}, []string{"bin/node", "app.js"}},
		{[]string{"node", ".", "data.db"}, []string{"bin/node"}},
		{[]string{"uv", "run", "app.py"}, []string{"bin/uv", "app.py"}},
		{[]string{"uv", "run", "uvicorn", "data.py"}, []string{"bin/uv"}},
		{[]string{"java", "-Xmx1g", "-jar", "app.jar", "data.db"}, []string{"bin/java", "app.jar"}},
		{[]string{"env", "-u", "X", "PATH=other", "db"}, []string{"bin/env", "other/db"}},
		{[]string{"sh", "-eu", "app", "data.db"}, []string{"bin/sh", "app"}},
		{[]string{"sh", "-c", "db data.db"}, []string{"bin/sh", "bin/db"}},
		{[]string{"sh", "-c", "db>data.db"}, []string{"bin/sh", "bin/db"}},
		{[]string{"sh", "-c", "# run\nA=$B C='d e' exec \\\n python3 app.py --port $PORT"}, []string{"bin/sh", "bin/python3", "app.py"}},
		{[]string{"sh", "-c", `'./my app' | db`}, []string{"bin/sh", "my app"}},
		{[]string{"sh", "-c", "cd other && ./db"}, []string{"bin/sh"}},
		{[]string{"sh", "-c", "echo up; db"}, []string{"bin/sh"}},
		{[]string{"sh", "-c", "test -e data.db && db"}, []string{"bin/sh"}},
		{[]string{"sh", "-c", "PATH=other:$PATH db"}, []string{"bin/sh"}},
		{[]string{"sh", "-c", "A=$(echo db) ./app"}, []string{"bin/sh"}},
		{[]string{"sh", "-c", `"$TOOL" data.db`}, []string{"bin/sh"}},
	} {
		t.Run(strings.Join(c.command, " "), func(t *testing.T) {
			p := newProject(t, c.command...)
			for name, contents := range files {
				p.write(name, contents)
			}
			now := p.key()
			for name, contents := range files {
				running := now
				p.write(name, contents+"\nedited")
				now = p.key()
				want := Fresh
				if slices.Contains(c.covered, name) {
					want = Stale
				}
				if got := Compare(running, now); got.State != want {
					t.Errorf("after an edit to %s: %v, want %s", name, got, want)
				}
			}
		})
	}
}

func TestDeclaredPathTakesPrecedence(t *testing.T) {
	p := newProject(t, "d")
	p.write("bin/d", "captured")
	p.write("own/d", "declared")
	p.Env = map[string]string{"PATH": p.at("own")}
	p.after(func() { p.write("bin/d", "edited") }, Fresh)
	p.after(func() { p.write("own/d", "edited") }, Stale, "the program "+p.at("own/d")+" changed")
}

func TestSuppliedKeyReplacesTheProgram(t *testing.T) {
	p := newProject(t, "d", "serve")
	p.write("bin/d", "one")
	p.write("bin/d2", "two")
	p.after(func() { p.Spec.Key.Value = "a" }, Stale, "the supplied key counts in place of the program "+p.at("bin/d"))
	p.after(func() { p.Spec.Command = []string{"d2", "serve"} }, Fresh)
	p.after(func() { p.Spec.Command = []string{"d2", "other"} }, Stale, "argument 1 changed")
	p.after(func() { p.Spec.Key.Value = "b" }, Stale, "the supplied key changed")
}

func TestUnreadableProgramIsNeverStale(t *testing.T) {
	p := newProject(t, "python3", "app.py")
	p.write("bin/python3", "")
	p.write("app.py", "")
	whole := p.key()
	must(t, os.Remove(p.at("app.py")))
	broken := p.key()
	if broken.Sum != "" {
		t.Errorf("a key with an unknown part has the sum %q", broken.Sum)
	}
	cannot := "cannot read the script " + p.at("app.py") + ": no such file or directory"
	expect(t, Compare(whole, broken), Unknown, cannot)
	expect(t, Compare(broken, broken), Unknown, cannot)

	p.Env = map[string]string{"A": "1"}
	expect(t, Compare(whole, p.key()), Unknown, cannot, "the variable A was added")

	p.write("app.py", "")
	earlier := "the script " + p.at("app.py") + " could not be read at the launch: no such file or directory"
	expect(t, Compare(broken, whole), Unknown, earlier)
	expect(t, Compare(broken, p.key()), Stale, "the variable A was added", earlier)
}

func TestCanceledKeyIsUnknown(t *testing.T) {
	p := newProject(t, "d")
	p.write("bin/d", "")
	ctx, cancel := context.WithCancel(t.Context())
	cancel()
	canceled := Compute(ctx, p.Input)
	expect(t, Compare(p.key(), canceled), Unknown, "cannot read the program "+p.at("bin/d")+": context canceled")
}

func TestProgram(t *testing.T) {
	p := newProject(t)
	p.write("a/d", "#!"+p.at("interpreter")+"\n")
	p.write("b/e", "#!"+p.at("interpreter")+"\n")
	p.write("interpreter", "one")
	key := func(name string) string {
		sum, err := Program(t.Context(), p.at(name), false)
		must(t, err)
		return sum
	}
	first := key("a/d")
	if key("b/e") != first {
		t.Error("the key depends on the program's path")
	}
	if p.write("interpreter", "two"); key("a/d") == first {
		t.Error("the key leaves out the interpreter")
	}
	must(t, syscall.Mkfifo(p.at("fifo"), 0o700))
	for name, why := range map[string]string{"missing": "no such file or directory", "a": "not a regular file", "fifo": "not a regular file"} {
		if _, err := Program(t.Context(), p.at(name), false); err == nil || err.Error() != "cannot read the program "+p.at(name)+": "+why {
			t.Errorf("%s: %v", name, err)
		}
	}
}

func FuzzCommand(f *testing.F) {
	for _, seed := range []string{"A=1 exec python3 -um app", `"a b"\ c 'd`, "-S-S -u", "${x y} `z`", "#\n\\", "- -- --x=y -"} {
		f.Add(seed)
	}
	f.Fuzz(func(t *testing.T, line string) {
		firstCommand(line)
		args := strings.Split(line, " ")
		envOperands(args)
		for _, program := range []string{"python3", "node", "sh", "java"} {
			if script, _ := scriptOf(program, args); script != "" && !slices.Contains(args, script) {
				t.Errorf("%s: the script %q is no argument", program, script)
			}
		}
	})
}
