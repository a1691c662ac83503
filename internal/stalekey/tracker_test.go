package stalekey

import (
	"bufio"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"runtime"
	"slices"
	"strings"
	"testing"

	"github.com/toolctl-dev/toolctl/internal/sys/proc"
	"github.com/toolctl-dev/toolctl/internal/testing/testenv"
)

func (p *project) track() *Tracker {
	return Track(p.t.Context(), p.Input, p.key(), nil)
}

func (p *project) sh(script string) {
	p.t.Helper()
	cmd := exec.Command("/bin/sh", "-ec", script)
	cmd.Dir = p.dir
	if out, err := cmd.CombinedOutput(); err != nil {
		p.t.Fatalf("%s: %v\n%s", script, err, out)
	}
}

// run starts a command, and returns once it has printed a line.
func (p *project) run(argv ...string) proc.ID {
	p.t.Helper()
	cmd := exec.Command(argv[0], argv[1:]...)
	cmd.Dir = p.dir
	_, err := cmd.StdinPipe()
	must(p.t, err)
	out, err := cmd.StdoutPipe()
	must(p.t, err)
	must(p.t, cmd.Start())
	p.t.Cleanup(func() { _, _ = cmd.Process.Kill(), cmd.Wait() })
	_, err = bufio.NewReader(out).ReadString('\n')
	must(p.t, err)
	id, err := proc.Identify(cmd.Process.Pid)
	must(p.t, err)
	return id
}

func (p *project) expectChanges(t *Tracker, reasons ...string) {
	p.t.Helper()
	report := t.Report(false)
	got := report.Errors
	for _, c := range report.Changes {
		got = append(got, strings.ReplaceAll(c.Reason, p.dir+"/", ""))
	}
	if !slices.Equal(got, reasons) {
		p.t.Errorf("got %q, want %q", got, reasons)
	}
}

func TestCommandsLeadToTheirCode(t *testing.T) {
	p := newProject(t)
	for name, contents := range map[string]string{
		"bin/python3": "", "bin/sh": "", "bin/env": "", "bin/make": "", "bin/ruby": "", "bin/go": "", "bin/npm": "",
		"app.py": "import util", "util.py": "", "web/app.py": "import util", "web/util.py": "", "web/serve": "", "lib/more.py": "",
		"script": "#!bin/env python3\nimport util", "app.rb": "", "settings": "",
		"web/run":  "#!" + p.at("bin/sh") + "\nset -e\ncd \"$(dirname \"$0\")\" # here\nexport A=$B\nexec python3 app.py 2>&1\n",
		"outer":    "#!bin/sh\n. ./settings\nexec web/run \"$@\"\n",
		"loop":     "#!bin/sh\n./loop\nwhile true; do ./outer; done\n",
		"web/self": "#!bin/sh\nDIR=\"$(cd -- \"$(dirname \"${BASH_SOURCE[0]}\")\" >/dev/null && pwd)\"\nif [ -f x ]; then\n source \"$DIR/serve\"\nfi\n",
		"long": "#!bin/sh\nlog() {\n ./script\n}\nfunction b { ./script; }\ncat <<-'END' >x\nit's\n\tEND\nfor a in b; do ./script; done\n(cd web)\n" +
			"case $1 in\n a|b) . ./settings ;;\nesac\nmain() { exec ./pass; }\nmain\n",
		"v/pyvenv.cfg": "", "v/bin/activate": "", "v/bin/python": "",
		"pass": "#!bin/sh\nexec python3 \"$@\"\n", "bin/nice": "", "bin/gunicorn": "#!bin/python3",
		"cmd/m.go": "", "go.mod": "", "node_modules/x/a.js": "", "src/a.js": "",
	} {
		p.write(name, contents)
	}
	for _, c := range []struct{ line, files, watch string }{
		{"A=1 B=$C python3 app.py > log", "util.py", ""},
		{"cd web && exec python3 app.py", "bin/python3 web/app.py web/util.py", ""},
		{"cd web; ./serve | cat", "web/serve", ""},
		{"export PYTHONPATH=lib; env python3 -m more", "bin/python3 lib/more.py", ""},
		{"./script", "util.py", ""},
		{"web/run", "bin/python3 web/app.py web/util.py", ""},
		{"./outer", "settings web/run", ""},
		{"./loop", "", ""},
		{"cd $(where) && python3 app.py", "", ""},
		{"PYTHONPATH=$PWD/lib:$PYTHONPATH python3 -m ${M:-more}", "lib/more.py", ""},
		{"gunicorn -w $(nproc) app:app", "app.py util.py", ""},
		{"echo A=1 > settings; . ./settings", "", ""},
		{"echo A=1 > util.py; python3 app.py", "", ""},
		{"./long", "pass settings", ""},
		{". v/bin/activate && python app.py", "app.py util.py v/bin/activate v/bin/python", ""},
		{"web/self", "web/serve", ""},
		{"./pass app.py", "app.py bin/python3 util.py", ""},
		{"nice -n 5 ./pass app.py", "app.py bin/python3 pass util.py", ""},
		{"if [ $A ]; then D=web; fi; cd $D; python3 app.py", "", ""},
		{"make && web/serve", "", "cmd/**/*.go"},
		{"ruby app.rb", "", "*.rb"},
		{"go run ./cmd", "", "cmd/**/*.go go.mod"},
		{"npm run dev", "", "src/**/*.js"},
	} {
		p.Spec.Command, p.Spec.Watch = []string{"sh", "-c", c.line}, nil
		report := p.track().Report(true)
		var files []string
		for path := range report.Files {
			files = append(files, path)
		}
		slices.Sort(files)
		_, watch := Uncovered(p.Spec, report.Gaps)
		got := strings.ReplaceAll(strings.Join(files, " ")+"; "+strings.Join(watch, " "), p.dir+"/", "")
		if want := c.files + "; " + c.watch; got != want {
			t.Errorf("%s: got %q, want %q", c.line, got, want)
		}
		if p.Spec.Watch = watch; len(watch) > 0 {
			if open, _ := Uncovered(p.Spec, report.Gaps); len(open) > 0 {
				t.Errorf("%s: the suggested watch leaves %q", c.line, open)
			}
		}
	}
}

// The processes look as they do on a Mac.
func TestInterpretersThatHideHowTheyWereRun(t *testing.T) {
	for name, c := range map[string]struct {
		args, env []string
		file      string
	}{
		"Python.app":     {[]string{"Python.app/Python", "app.py"}, []string{"__PYVENV_LAUNCHER__=venv/bin/python3"}, "libs/shared.py"},
		"a system shell": {[]string{"sh", "script"}, nil, "script"},
	} {
		p := newProject(t, "bin/sh")
		for name, contents := range map[string]string{
			"bin/sh": "", "script": "", "Python.app/Python": "", "app.py": "import shared", "libs/shared.py": "",
			"venv/bin/python3": "", "venv/pyvenv.cfg": "", "venv/lib/python3.13/site-packages/libs.pth": p.at("libs"),
		} {
			p.write(name, contents)
		}
		tracker, running := p.track(), &process{}
		tracker.sampleCode(proc.Self(), running, proc.Invocation{Args: c.args, Env: c.env, Dir: p.dir}, nil)
		tracker.processes = map[proc.ID]*process{proc.Self(): running}
		if files := tracker.compare(true).Files; files[p.at(c.file)] == "" {
			t.Errorf("%s: %s is not among %q", name, c.file, files)
		}
	}
}

func TestProcessesShowWhatTheCommandDoesNot(t *testing.T) {
	self, err := os.Executable()
	must(t, err)
	for line, invocation := range map[string]proc.Invocation{
		"PYTHONPATH=$(find) python3 app.py":    {Args: []string{"python3", "app.py"}, Env: []string{"PYTHONPATH=lib"}},
		"sh -V; PYTHONPATH=lib python3 app.py": {Args: []string{"a title"}},
		"while :; do leaves its dir; done":     {Args: []string{"python3", "app.py"}, Env: []string{"PYTHONPATH=lib"}, Dir: "lib"},
	} {
		p := newProject(t, "sh", "-c", line)
		for name, contents := range map[string]string{"bin/sh": "", "app.py": "import util", "lib/util.py": ""} {
			p.write(name, contents)
		}
		p.link("bin/python3", self)
		invocation.Dir, invocation.Env = filepath.Join(p.dir, invocation.Dir), append(invocation.Env, "PATH="+p.Path, "PWD="+p.dir)
		tracker, running := p.track(), &process{}
		tracker.sampleCode(proc.Self(), running, invocation, nil)
		tracker.processes = map[proc.ID]*process{proc.Self(): running}
		if files := tracker.compare(true).Files; files[p.at("lib/util.py")] == "" {
			t.Errorf("%s: the module is not among %q", line, files)
		}
		if c := tracker.declared; c.endsLater != strings.HasPrefix(line, "sh") || c.endsLater && !tracker.runsLast() {
			t.Errorf("%s: the wrong interpreter is awaited: %v", line, c.later)
		}
	}
}

func TestScriptIsHashedAfterABuildThatItWaitsFor(t *testing.T) {
	for line, reasons := range map[string][]string{
		"make && ./serve":         nil,
		"make & ./serve":          {"the program serve changed"},
		"make && ./serve && make": {"the program serve changed"},
	} {
		p := newProject(t, "sh", "-c", line)
		for name, contents := range map[string]string{"bin/sh": "", "bin/make": "", "serve": "#!bin/sh\n"} {
			p.write(name, contents)
		}
		tracker := p.track()
		tracker.processes = map[proc.ID]*process{{}: {args: []string{"make"}}}
		tracker.followBuild()
		p.write("serve", "#!bin/sh\n# built")
		p.expectChanges(tracker, reasons...)
		p.write("serve", "#!bin/sh\n# edited")
		p.expectChanges(tracker, "the program serve changed")
	}
}

func TestAnotherMainIsAChange(t *testing.T) {
	p := newProject(t, "node", ".")
	for name, contents := range map[string]string{"bin/node": "", "package.json": `{"main": "a.js"}`, "a.js": "require('./b')", "b.js": ""} {
		p.write(name, contents)
	}
	tracker := p.track()
	p.write("package.json", `{"main": "b.js"}`)
	p.expectChanges(tracker, "the module a.js is no longer imported")
}

func TestLibraryReplacedBeforeTheFirstLook(t *testing.T) {
	if runtime.GOOS != "linux" {
		t.Skip("it needs an ELF linker, and the memory of a process")
	}
	t.Parallel()
	testenv.Need(t, "cc")
	p := newProject(t, "./d")
	p.write("d.c", "#include <stdio.h>\nint f(void), g(void);\nint main(void) { puts(\"up\"); fflush(0); return getchar() + f() + g(); }")
	p.sh(`for name in f g; do echo "int $name(void) { return 1; }" | cc -shared -fPIC -xc - -o lib$name.so; done
		cc d.c -o d -L. -lf -lg -Wl,-rpath,"$PWD"`)
	tracker := p.track()
	tracker.family.Root = p.run("./d")
	p.sh("cp libf.so f; cp libg.so g; cp f t; mv t libf.so; cp f t; mv t libg.so")
	p.expectChanges(tracker, "the loaded file libg.so changed")
	p.sh("mv g libg.so")
	p.expectChanges(tracker)
}

func TestTemporaryAndEndedProgramsDoNotCount(t *testing.T) {
	t.Parallel()
	p := newProject(t, "/bin/sh")
	temporary, err := os.MkdirTemp("/tmp", "stalekey")
	must(t, err)
	defer os.RemoveAll(temporary)
	tracker := p.track()
	tracker.launched = tracker.launched.Add(-1e9) // file times are coarse
	// macOS does not run a copy of one of its own programs.
	testenv.Need(t, "cc")
	p.write("d.c", "#include <stdio.h>\nint main(void) { puts(\"up\"); fflush(0); return getchar(); }")
	p.sh(fmt.Sprintf("cc d.c -o own; cp own %s/sh", temporary))
	for program, want := range map[string][]string{temporary + "/sh": nil, p.at("own"): {"the loaded file own changed"}} {
		id := p.run(program)
		tracker.family = proc.Family{Root: id}
		p.expectChanges(tracker)
		p.sh("cp d.c " + program + ".new; mv " + program + ".new " + program)
		p.expectChanges(tracker, want...)
		must(t, id.Signal(9))
		must(t, id.Wait(t.Context()))
		p.expectChanges(tracker)
	}
}

func TestUnreadableModuleIsUnknownAndHidesNoOtherChange(t *testing.T) {
	p := newProject(t, "python3", "app.py")
	for name, contents := range map[string]string{"bin/python3": "", "app.py": "import a, b", "a.py": "", "b.py": ""} {
		p.write(name, contents)
	}
	tracker, key := p.track(), p.key()
	must(t, os.Truncate(p.at("a.py"), 1<<30))
	if got := (Verdict{State: Fresh}).With(tracker.Report(false), key); got.State != Unknown {
		t.Errorf("got %v", got)
	}
	p.write("b.py", "edited")
	if got := (Verdict{State: Fresh}).With(tracker.Report(false), key); got.State != Stale || len(got.Reasons) != 2 {
		t.Errorf("got %v", got)
	}
}

func TestIgnoreLeavesOutTheScriptButNotTheProgram(t *testing.T) {
	p := newProject(t, "python3", "app.py")
	p.write("bin/python3", "")
	p.write("app.py", "")
	p.Spec.Ignore = []string{p.at("**")}
	tracker := p.track()
	p.after(func() { p.write("app.py", "edited") }, Fresh)
	p.expectChanges(tracker)
	p.after(func() { p.write("bin/python3", "edited") }, Stale, "the program "+p.at("bin/python3")+" changed")
}

func TestVersionFilesOfAShimCount(t *testing.T) {
	p := newProject(t, "../shims/ruby")
	p.write("shims/ruby", "")
	p.write("app/a.rb", "")
	p.write(".tool-versions", "ruby 3.3")
	p.Spec.Dir = p.at("app")
	tracker := p.track()
	p.expectChanges(tracker)
	p.write(".tool-versions", "ruby 3.4")
	p.write("app/.ruby-version", "3.2")
	p.expectChanges(tracker, "the version file .tool-versions changed", "the version file app/.ruby-version changed")
}

func FuzzSimpleCommands(f *testing.F) {
	for _, seed := range []string{"a=1 b 2>&1 | c # d", "x \\", "'", "$(", "a \\\n#", "PATH=$X a; <", "\"\\"} {
		f.Add(seed)
	}
	f.Fuzz(func(t *testing.T, script string) {
		for _, words := range simpleCommands(script) {
			if len(words) == 0 {
				t.Errorf("%q has an empty command", script)
			}
			shellState{dir: "/"}.words(words)
		}
	})
}
