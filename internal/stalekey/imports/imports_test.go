package imports

import (
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"syscall"
	"testing"

	"github.com/toolctl-dev/toolctl/internal/testing/testenv"
)

// write makes files in dir. A text that begins with "->" makes a link.
func write(t *testing.T, dir string, files map[string]string) {
	t.Helper()
	for name, text := range files {
		path := filepath.Join(dir, name)
		err := os.MkdirAll(filepath.Dir(path), 0o700)
		if target, isLink := strings.CutPrefix(text, "->"); err == nil && isLink {
			err = os.Symlink(target, path)
		} else if err == nil {
			err = os.WriteFile(path, []byte(strings.ReplaceAll(text, "@dir@", dir)), 0o600)
		}
		if err != nil {
			t.Fatal(err)
		}
	}
}

func project(t *testing.T, files map[string]string) string {
	dir, err := filepath.EvalSymlinks(t.TempDir())
	if err != nil {
		t.Fatal(err)
	}
	write(t, dir, files)
	return dir
}

func entry(dir, command string) Entry {
	e := Entry{Dir: dir, Env: map[string]string{}}
	words := strings.Fields(command)
	for ; strings.Contains(words[0], "="); words = words[1:] {
		name, value, _ := strings.Cut(words[0], "=")
		e.Env[name] = value
	}
	e.Program, e.Args = filepath.Join(dir, words[0]), words[1:]
	return e
}

func TestParsers(t *testing.T) {
	for _, c := range []struct {
		parse      func(string) []string
		text, want string
	}{
		{pythonImports, "\ufeffimport a.b as c, d\r\nfrom e import f as g, h", "a.b d e.f e.h"},
		{pythonImports, "from . import a\nfrom ..b.c import (\n d, # import x\n e,\n)\nfrom .f import *", "..b.c.d ..b.c.e .a .f.*"},
		{pythonImports, "x = 1; import a\nif x: import b\nimport c, \\\n  d", "a b c d"},
		{pythonImports, "'import a'\nr'''\nimport b \\''' '''\n# import c\nraise X from d\nyield from e", ""},
		{pythonImports, "if t.TYPE_CHECKING:\n    import a\n\n    import b\nelse:\n    import c", "c"},
		{pythonImports, "importlib.import_module('a.b'); __import__(\"c\", x)", "a.b c"},
		{pythonImports, "import_module(f'a.{x}')", "?"},
		{pythonImports, "import_module('a.' + x)", "?"},
		{pythonImports, "uvicorn.run('main:app'); subprocess.run('ls'); run('http://x')", "main"},
		{pythonImports, "wsgi_app = 'a:app'\nuvicorn.run(app='b:app'); app.config.from_object('c.Prod'); from_object(Dev)", "a b c.Prod"},
		{pythonImports, "import_module('.a', 'p'); import_module('.b', package='p'); import_module('.c', __package__)", ".c p.a p.b"},
		{pythonImports, "A = here / 'a'\nsys.path.append(A / 'b')\nsys.path += ['c']\nsite.addsitedir('d')\nprint(sys.path)", "+a/b +c +d"},
		{pythonImports, "def broken(:\nimport a", "a"},
		{nodeImports, "#!/usr/bin/env node\nimport a, {b as c} from './a'\nimport * as d from \"d\";import './e'", "./a ./e d"},
		{nodeImports, "export * from './a'; export {\n b,\n} from './b'; export const from = 'x'; export default 'y'", "./a ./b"},
		{nodeImports, "require('./a'); await import(`./b`); x.require('./c'); ({...require('./d')}); import.meta.url", "./a ./b ./d"},
		{nodeImports, "// require('a')\n/* import 'b' */ 'require(\"c\")'; `require('d') ${require('e')} require('f')`", "e"},
		{nodeImports, "x = /['`]\\/[/]/; require('a'); y = 1 / 2; require('b') / 3", "a b"},
		{nodeImports, "import type {A} from './a'; import type from './b'; import c = require('./c')", "./b ./c"},
		{nodeImports, "require(path.join(__dirname, 'a', 'b')); new Worker(new URL('./w.js', import.meta.url))", "././w.js ./a/b"},
		{nodeImports, "const load = createRequire(import.meta.url); load('./a')", "./a"},
		{nodeImports, "require(`./${x}`); require('./' + x); import(x)", "?"},
	} {
		if got := strings.Join(c.parse(c.text), " "); got != c.want {
			t.Errorf("%q: got %q, want %q", c.text, got, c.want)
		}
	}
}

func TestEntries(t *testing.T) {
	dir := project(t, map[string]string{
		"app.py": "import util", "util.py": "", "link.py": "->tools/real.py", "tools/real.py": "import util", "tools/util.py": "",
		"pkg/__init__.py": "__all__ = ['star']", "pkg/__main__.py": "from . import *", "pkg/star.py": "", "pkg/wsgi.py": "", "pkg/unused.py": "",
		"ns/inner/mod.py": "", "conf.py": "", "src/edit/__init__.py": "", "extra/more.py": "", "plugins.py": "__import__(name)",
		"paths.py": "sys.path.insert(0, os.path.join(HERE, 'extra'))\nimport more", "site.py": "import django.conf",
		"bin/gunicorn": "", "bin/uvicorn": "", "bin/flask": "", "bin/celery": "", "bin/python3": "", "bin/tool": "",
		"venv/pyvenv.cfg": "", "venv/bin/python3": "", "venv/bin/cli": "from edit import main", "venv/lib/python3.1/site-packages/Dep-1.dist-info/RECORD": "",
		"venv/lib/python3.1/site-packages/__editable___e_finder.py": "MAPPING: dict[str, str] = {'edit': '@dir@/src/edit'}",
		"late.py": "import adds, more", "adds.py": "sys.path.append('extra')", "lost.py": "sys.path.append(os.environ['LIB'])",
		"found.py": "wsgi_app = 'app:app'", "global.py": "import edit, yaml", "usr/bin/python3.1": "", "usr/lib/python3.1/site-packages/e.pth": "@dir@/src",
		"usr/lib/python3.1/site-packages/yaml/a.py": "", "usr/lib/python3.1/site-packages/PyYAML-1.dist-info/RECORD": "yaml/a.py,,",
		"usr/lib/python3.1/site-packages/other-1.dist-info/RECORD": "other.py,,",
		"pn/a.js": "require('fs')", "pn/node_modules/.pnpm/node_modules/q/package.json": "{}", "pn/alias.ts": "import '@app/x'",
		"pn/tsconfig.json": `{"compilerOptions": {"paths": {/* ours */ "@app/*": ["src/*"]}}}`,
		"me/package.json":  `{"name": "me", "exports": {"./u": "./u.js"}}`, "me/a.js": "import 'me/u'", "me/u.js": "",

		"web/package.json": `{"main": "lib", "imports": {"#db/*": {"node": "./db/*.js"}}}`, "web/lib/index.js": "require('#db/pg')", "web/db/pg.js": "",
		"web/main.ts": "import './a.js'; import '@/b'", "web/a.ts": "", "web/hook.js": "", "web/dep.js": "require('fs'); require('@s/p/x')",
		"web/node_modules/@s/p/package.json": "{}", "web/node_modules/@s/p/cli.js": "require('./x')", "web/node_modules/@s/p/x.js": "",
	})
	for _, c := range []struct{ command, files, gap string }{
		{"python3 -uB -W ignore app.py util.py", "app.py util.py", ""},
		{"python3 link.py", "link.py tools/util.py", ""},
		{"python3 -um pkg", "pkg/__init__.py pkg/__main__.py pkg/star.py", ""},
		{"python3 -mns.inner.mod", "ns/inner/mod.py", ""},
		{"python3 -m http.server 80", "", ""},
		{"PYTHONPATH=extra python3 -m more", "extra/more.py", ""},
		{"python3 paths.py", "extra/more.py paths.py", ""},
		{"python3 plugins.py", "plugins.py", "computed name"},
		{"python3 site.py", "site.py", "django"},
		{"python3 -m uvicorn --host localhost:80 app:app", "app.py util.py", ""},
		{"python3 bin/uvicorn --app-dir tools real:make()", "bin/uvicorn tools/real.py tools/util.py", ""},
		{"python3 bin/gunicorn -c conf.py -n app pkg.wsgi", "bin/gunicorn conf.py pkg/__init__.py pkg/wsgi.py", ""},
		{"python3 bin/flask run", "app.py bin/flask util.py", ""},
		{"FLASK_APP=pkg/wsgi.py python3 -m flask run", "pkg/__init__.py pkg/wsgi.py", ""},
		{"python3 bin/celery -A util worker", "bin/celery util.py", ""},
		{"python3 bin/tool", "bin/tool", "tool imports"},
		{"venv/bin/python3 venv/bin/cli", "src/edit/__init__.py venv/bin/cli venv/lib/python3.1/site-packages/dep.dist-info", ""},
		{"node -r ./web/hook web", "web/db/pg.js web/hook.js web/lib/index.js", ""},
		{"tsx watch web/main.ts", "web/a.ts web/main.ts", "alias"},
		{"node --env-file .env web/dep", "web/dep.js web/node_modules/@s/p", ""},
		{"node web/node_modules/@s/p/cli.js", "", "cli.js runs"},
		{"python3 late.py", "adds.py extra/more.py late.py", ""},
		{"python3 lost.py", "lost.py", "sys.path"},
		{"python3 -m cProfile -o out app.py", "app.py util.py", ""},
		{"python3 -m debugpy --listen 1 -m app", "app.py util.py", ""},
		{"python3 -m flask --app none run", "", "flask imports"},
		{"python3 bin/gunicorn -c found.py", "app.py bin/gunicorn found.py util.py", ""},
		{"python3 bin/gunicorn -c conf.py", "bin/gunicorn conf.py", "gunicorn imports"},
		{"usr/bin/python3.1 global.py", "global.py src/edit/__init__.py usr/lib/python3.1/site-packages/pyyaml.dist-info", ""},
		{"NODE_OPTIONS=--import=./web/hook.js node me/a.js", "me/a.js me/u.js web/hook.js", ""},
		{"node pn/a.js", "pn/a.js pn/node_modules/.pnpm/node_modules/q", ""},
		{"tsx pn/alias.ts", "pn/alias.ts pn/node_modules/.pnpm/node_modules/q", "aliases"},
		{"node --run dev", "", "node runs"},
	} {
		result := Scan(t.Context(), entry(dir, c.command), nil)
		var files []string
		for path := range result.Files {
			files = append(files, strings.TrimPrefix(path, dir+"/"))
		}
		slices.Sort(files)
		if got := strings.Join(files, " "); got != c.files {
			t.Errorf("%s: got %s\nwant %s", c.command, got, c.files)
		}
		if gaps := fmt.Sprint(result.Gaps); !strings.Contains(gaps, c.gap) || (c.gap == "") != (len(result.Gaps) == 0) {
			t.Errorf("%s: the gaps are %s, want %q", c.command, gaps, c.gap)
		}
	}
}

func TestUnchangedFilesAreNotReadAgain(t *testing.T) {
	dir := project(t, map[string]string{"app.py": "import a, b", "a.py": "", "b.py": ""})
	e := entry(dir, "python3 app.py")
	var result *Result
	testenv.Eventually(t, "the files have settled", func() error {
		if result = Scan(t.Context(), e, nil); !result.Current() {
			return os.ErrInvalid
		}
		return nil
	})
	write(t, dir, map[string]string{"a.py": "edited"})
	if again := Scan(t.Context(), e, result.Cache); result.Current() || again.Parsed != 1 {
		t.Errorf("after one edit, %d files were read", again.Parsed)
	}
}

func TestLoopsAndOddFilesEndAScan(t *testing.T) {
	dir := project(t, map[string]string{
		"app.py": "import loop, pipe, huge, p, ok", "loop.py": "->loop.py", "huge.py": "", "ok.py": "import app",
		"p/__init__.py": "from . import a", "p/a": "->.",
	})
	if err := syscall.Mkfifo(dir+"/pipe.py", 0o600); err != nil {
		t.Fatal(err)
	}
	if err := os.Truncate(dir+"/huge.py", maxFileBytes+1); err != nil {
		t.Fatal(err)
	}
	result := Scan(t.Context(), entry(dir, "python3 app.py"), nil)
	if result.Files[dir+"/ok.py"].Sum == "" || result.Files[dir+"/huge.py"].Err == nil || len(result.Gaps) != 1 || len(result.Files) > 100 {
		t.Errorf("%d files, and the gaps %v", len(result.Files), result.Gaps)
	}
}

func FuzzParsers(f *testing.F) {
	for _, seed := range []string{"from . import (", "'''\\", "`${`", "/*", "x=/\\", "import \\", "require(path.join(__dirname,", "\"\\\r"} {
		f.Add(seed)
	}
	f.Fuzz(func(t *testing.T, text string) {
		for _, parse := range []func(string) []string{pythonImports, nodeImports} {
			if names := parse(text); !slices.IsSorted(names) {
				t.Errorf("%q gives %q", text, names)
			}
		}
		args := strings.Split(text, " ")
		pythonTarget(args)
		nodeTarget(args)
	})
}
