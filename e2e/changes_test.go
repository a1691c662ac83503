package e2e

import (
	"io/fs"
	"maps"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"github.com/toolctl-dev/toolctl/internal/testing/testenv"
	"github.com/toolctl-dev/toolctl/supervisor"
)

// program is a real daemon, and the changes that are tried on it one at a time.
type program struct {
	name  string
	files map[string]string
	// build is a shell script that runs first.
	build string
	// keys are the daemon's. It is ready once it prints "up".
	keys       string
	everywhere bool
	changes    []change
}

// change is a shell script. The reason is part of why the daemon is then
// stale, and is empty if it must stay fresh.
type change struct{ name, script, reason string }

const (
	pythonWaits = "print('up', flush=True)\nimport time\ntime.sleep(600)\n"
	nodeWaits   = "console.log('up'); setInterval(() => {}, 1e6)\n"
	// lib N FILE builds a library that holds the number N.
	compilers = `lib() { n=$1 out=$2; shift 2; echo "int f(void){return $n;}" | cc -shared -fPIC -xc - -o new "$@" && mv new "$out"; }
		prog() { echo "int main(){puts(\"up\");fflush(0);sleep($1);}" | cc -include stdio.h -include unistd.h -xc - -o new && mv new "$2"; }
		`
)

var programs = []program{
	{
		name: "python", keys: `command = ["python3", "app.py"]`, everywhere: true,
		files: map[string]string{
			"app.py": "import util, json\nfrom shop import (cart,\n  NAME)\n# import unused\n'''\nimport unused\n'''\n" +
				"def later():\n    import lazy\ntry:\n    import local\nexcept ImportError:\n    pass\nopen('data.txt').read()\n" + pythonWaits,
			"util.py": "import app_cycle\n", "app_cycle.py": "import util\n", "lazy.py": "", "unused.py": "", "data.txt": "",
			"shop/__init__.py": "NAME = 1\n", "shop/cart.py": "from .db import rows\n", "shop/db.py": "rows = 1\n", "shop/admin.py": "",
		},
		changes: []change{
			{"the script is edited", "echo >> app.py", "app.py changed"},
			{"a module is edited", "echo >> util.py", "util.py changed"},
			{"a module in a cycle is edited", "echo >> app_cycle.py", "app_cycle.py changed"},
			{"a package's __init__.py is edited", "echo >> shop/__init__.py", "__init__.py changed"},
			{"a relative import is edited", "echo >> shop/db.py", "db.py changed"},
			{"a module that a function imports is edited", "echo >> lazy.py", "lazy.py changed"},
			{"an edit keeps the size and the time", "cp -p shop/db.py t; echo 'rows = 2' > shop/db.py; touch -r t shop/db.py", "db.py changed"},
			{"an optional module appears", "touch local.py", "local.py was added"},
			{"a module is deleted", "rm lazy.py", "lazy.py was removed"},
			{"a module that only a comment imports is edited", "echo >> unused.py", ""},
			{"a module beside an imported one is edited", "echo >> shop/admin.py", ""},
			{"a data file is edited", "echo >> data.txt", ""},
			{"a module is touched", "touch util.py", ""},
			{"a module is saved with the same bytes", "cp util.py t; mv t util.py", ""},
			{"bytecode is deleted", "rm -rf __pycache__", ""},
		},
	},
	{
		name: "virtualenv", keys: `command = "cd src && MODE=dev ../venv/bin/python -m api"`,
		files: map[string]string{"src/api/__init__.py": "", "src/api/__main__.py": "import shared, dep\n" + pythonWaits, "libs/shared.py": ""},
		build: `python3 -m venv --without-pip venv; ln -s venv/lib/*/site-packages site; echo "$PWD/libs" > site/libs.pth
			touch site/dep.py; mkdir site/dep-1.0.dist-info; echo dep.py,sha256=a,0 > site/dep-1.0.dist-info/RECORD`,
		changes: []change{
			{"the module after -m is edited", "echo >> src/api/__main__.py", "__main__.py changed"},
			{"an editable install is edited", "echo >> libs/shared.py", "shared.py changed"},
			{"a package is upgraded", "mv site/dep-1.0.dist-info site/dep-2.0.dist-info", "dep changed from 1.0 to 2.0"},
			{"a package is installed", "mkdir site/other-1.dist-info", "other was added"},
			{"a package is reinstalled as it was", "cp -r site/dep-1.0.dist-info t; rm -r site/dep-1.0.dist-info; mv t site/dep-1.0.dist-info", ""},
		},
	},
	{
		name: "gunicorn", keys: `command = ["gunicorn", "--chdir", "web", "-b", "unix:s", "site_app:app"]`,
		files: map[string]string{"web/site_app.py": "from views import app\nprint('up', flush=True)\n", "web/views.py": "def app(e, s): pass\n", "web/tool.py": ""},
		changes: []change{
			{"what module:app imports is edited", "echo >> web/views.py", "views.py changed"},
			{"its configuration appears", "touch gunicorn.conf.py", "gunicorn.conf.py was added"},
			{"another module is edited", "echo >> web/tool.py", ""},
		},
	},
	{
		name: "wrapper", keys: `command = ["./run"]`,
		files: map[string]string{
			"run": "#!/bin/sh\n. ./settings\nif true; then\n  exec python3 \"$ENTRY\"\nfi\n", "settings": "ENTRY=main.py\n",
			"main.py": "import util\n" + pythonWaits, "util.py": "",
		},
		changes: []change{
			{"a module behind a wrapper is edited", "echo >> util.py", "util.py changed"},
			{"a file that the wrapper sources is edited", "echo >> settings", "settings changed"},
		},
	},
	{
		name: "node", keys: `command = ["node", "."]`,
		files: map[string]string{
			"package.json": `{"main": "src/main.js"}`, "config.json": "{}", "src/lib/index.js": "", "src/unused.js": "",
			"src/main.js": "require('./lib'); require('../config'); require('dep'); require('@shop/ui')\n// require('./unused')\nimport('./esm.mjs')\n" + nodeWaits,
			"src/esm.mjs": "export * from './deep.mjs'\n", "src/deep.mjs": "", "ui/package.json": `{"exports": {"require": "./ui.js"}}`, "ui/ui.js": "",
			"node_modules/dep/package.json": `{"version": "1.0.0"}`, "node_modules/dep/index.js": "",
		},
		build: "mkdir node_modules/@shop; ln -s ../../ui node_modules/@shop/ui",
		changes: []change{
			{"a required module is edited", "echo >> src/lib/index.js", "index.js changed"},
			{"required JSON is edited", "echo >> config.json", "config.json changed"},
			{"an ES module is edited", "echo >> src/deep.mjs", "deep.mjs changed"},
			{"a workspace package is edited", "echo >> ui/ui.js", "ui.js changed"},
			{"a package is upgraded", `echo '{"version": "1.1.0"}' > node_modules/dep/package.json`, "dep changed from 1.0.0 to 1.1.0"},
			{"a package is removed", "rm -r node_modules/dep", "dep was removed"},
			{"an unused module is edited", "echo >> src/unused.js", ""},
			{"a tool writes its cache", "mkdir node_modules/.cache; touch node_modules/.cache/x", ""},
		},
	},
	{
		name: "libraries", keys: `command = ["./serve"]`, everywhere: true,
		files: map[string]string{"data": "1", "serve.c": `#include <dlfcn.h>
			#include <fcntl.h>
			#include <stdio.h>
			#include <sys/mman.h>
			#include <unistd.h>
			int f(void);
			int main(void) {
				mmap(0, 1, PROT_READ | PROT_EXEC, MAP_PRIVATE, open("data", O_RDONLY), 0);
				if (!fork() && dlopen("./plugin.so", RTLD_NOW)) puts("up"), fflush(0);
				sleep(600);
				return f();
			}`},
		build: `name=-soname,; [ "$(uname)" = Linux ] || name=-install_name,@rpath/
			lib 1 libf.so.1.0 -Wl,${name}libf.so.1; ln -s libf.so.1.0 libf.so.1; lib 2 plugin.so; cp plugin.so unused.so; lib 3 other
			cc serve.c -o serve libf.so.1 -Wl,-rpath,"$PWD" -ldl`,
		changes: []change{
			{"a library is replaced", "cp other t; mv t libf.so.1.0", "libf.so.1 changed"},
			{"a library's link moves to a new version", "cp other libf.so.1.1; ln -sf libf.so.1.1 libf.so.1", "libf.so.1 changed"},
			{"a library that a child has opened is replaced", "cp other t; mv t plugin.so", "plugin.so changed"},
			{"a library is replaced by the same bytes", "cp plugin.so t; mv t plugin.so", ""},
			{"a library is deleted", "rm plugin.so", ""},
			{"a library that is not loaded is replaced", "cp other unused.so", ""},
			{"a mapped data file is replaced", "echo 2 > t; mv t data", ""},
		},
	},
	{
		name: "cd", keys: `command = "cd web && ./serve"`, build: "mkdir web; prog 600 web/serve",
		changes: []change{{"the program after cd is rebuilt", "prog 601 web/serve", "serve changed"}},
	},
	{
		name: "make", keys: `command = "make -s && ./serve"`, build: "prog 600 built",
		files:   map[string]string{"Makefile": "serve:\n\tcp built serve\n"},
		changes: []change{{"the program after make is rebuilt", "prog 601 serve", "serve changed"}},
	},
	{
		name: "ignore", keys: "command = [\"python3\", \"app.py\"]\nwatch = \"conf\"\nignore = [\"**/*.log\", \"plugins\"]",
		files: map[string]string{"app.py": "import plugins.a\n" + pythonWaits, "plugins/a.py": "", "conf/a": "", "conf/sub/b.log": ""},
		changes: []change{
			{"a watched file is edited", "echo >> conf/a", "conf/a changed"},
			{"an ignored file in watch is edited", "echo >> conf/sub/b.log", ""},
			{"an ignored module is edited", "echo >> plugins/a.py", ""},
		},
	},
}

func TestEachChangeHasTheRightAnswer(t *testing.T) {
	t.Parallel()
	for _, p := range programs {
		t.Run(p.name, func(t *testing.T) {
			testenv.Need(t, "python3", "gunicorn", "node", "cc", "make")
			backends := []backend{detached}
			if p.everywhere {
				backends = everywhere
			}
			on(t, backends, p.test)
		})
	}
}

func (p program) test(w *world) {
	p.write(w)
	pid := w.up().PID
	original := readTree(w)
	for _, c := range p.changes {
		w.sh(c.script)
		st := w.status()
		if c.reason == "" && st.Stale != supervisor.Fresh || c.reason != "" && (st.Stale != supervisor.Stale || !strings.Contains(strings.Join(st.StaleReasons, "\n"), c.reason)) {
			w.Errorf("%s: it is %s %q, want the reason %q", c.name, st.Stale, st.StaleReasons, c.reason)
		}
		original.restore(w)
		if st := w.status(); st.Stale != supervisor.Fresh {
			w.Fatalf("%s, and that is undone: it is %s %q", c.name, st.Stale, st.StaleReasons)
		}
	}
	if w.run("start"); w.status().PID != pid {
		w.Fatal("a fresh daemon was restarted")
	}
	w.sh(p.changes[0].script)
	w.expect(w.try("start"), 0, "restarted", p.changes[0].reason)
	if st := w.status(); st.Stale != supervisor.Fresh {
		w.Fatalf("after its restart: %+v", st)
	}
}

func (p program) write(w *world) {
	for name, contents := range p.files {
		w.write(name, contents)
	}
	w.sh(p.build)
	w.write("toolctl.toml", "[daemon.d]\nready = { log = \"^up\" }\n"+p.keys+"\n")
}

// sh runs a script in the project.
func (w *world) sh(script string) {
	w.Helper()
	w.expect(capture(w.command("/bin/sh", "-ec", compilers+script)), 0)
}

// tree holds what is in a project by path: a file's contents, or a link's target.
type tree map[string]treeEntry

type treeEntry struct {
	kind fs.FileMode
	text string
}

func readTree(w *world) tree {
	all := tree{}
	w.check(filepath.WalkDir(w.dir, func(path string, entry fs.DirEntry, err error) error {
		switch {
		case err != nil:
		case entry.Type() == fs.ModeSymlink:
			all[path] = treeEntry{fs.ModeSymlink, must(os.Readlink(path))}
		case entry.Type().IsRegular():
			all[path] = treeEntry{0, string(must(os.ReadFile(path)))}
		default:
			all[path] = treeEntry{kind: entry.Type()}
		}
		return err
	}))
	return all
}

// restore brings the contents back, in new files.
func (old tree) restore(w *world) {
	now := readTree(w)
	for path, entry := range now {
		if old[path] != entry || !mapHas(old, path) {
			w.check(os.RemoveAll(path))
		}
	}
	for _, path := range slices.Sorted(maps.Keys(old)) {
		switch entry := old[path]; {
		case mapHas(now, path) && now[path] == entry:
		case entry.kind == fs.ModeDir:
			w.check(os.Mkdir(path, 0o700))
		case entry.kind == fs.ModeSymlink:
			w.check(os.Symlink(entry.text, path))
		default:
			w.check(testenv.WriteProgram(path, []byte(entry.text)))
		}
	}
}

func mapHas(t tree, path string) bool {
	_, ok := t[path]
	return ok
}
