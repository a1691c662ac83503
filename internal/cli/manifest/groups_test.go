package manifest

import (
	"os"
	"strings"
	"testing"

	"github.com/toolctl-dev/toolctl/internal/sys/files"
)

func TestGroups(t *testing.T) {
	root := home(t, map[string]string{
		userManifest:     declare("mail", "web", "cache") + "[group]\ndefault = 'mail'\ndb = ['cache']\nmine = ['db', 'web']",
		"p/toolctl.toml": declare("db", "api db", "front backend mail db") + "[task.build]\ncommand = 'x'\n[group]\nbackend = ['api', 'db']\nweb = ['front', 'backend', 'db', 'mail']",
		"q/toolctl.toml": declare("a", "b") + "[group]\ndefault = ['b']",
	})
	set, err := Load(Options{Dir: root + "/p"})
	must(t, err)
	for name, want := range map[string]string{"backend": "api@p db@p", "web": "front@p api@p db@p mail", "mine": "cache web", "db": "", "absent": ""} {
		if members, ok := set.Group(name); names(root, members) != want || ok != (want != "") {
			t.Errorf("%s: got %q, %v; want %q", name, names(root, members), ok, want)
		}
	}
	if got := strings.Join(set.Groups(), " "); got != "backend web default mine" {
		t.Errorf("the groups are %q", got)
	}
	if _, ok := set.Lookup("web"); ok {
		t.Error("the project's group does not hide the user's daemon")
	}
	front, _ := set.Lookup("front")
	if got := names(root, set.members(front.Spec.Needs...)); got != "api@p db@p mail" || len(front.Spec.Needs) != 3 {
		t.Errorf("front needs %v", front.Spec.Needs)
	}
	for dir, want := range map[string]string{"/p": "db@p api@p front@p", "/q": "b@q", "": "mail"} {
		set, err := Load(Options{Dir: root + dir})
		must(t, err)
		if got := names(root, set.Default()); got != want {
			t.Errorf("in %q a command without names means %q, want %q", dir, got, want)
		}
	}
}

func TestAMistakeLeavesOutOnlyItsOwnFile(t *testing.T) {
	const module, other = ".config/toolctl/conf.d/module.toml", ".config/toolctl/conf.d/other.toml"
	for _, c := range []struct{ main, config, all, broken string }{
		{"[daemon.mine]\ncomand = 'x'", "", "a@p redis sync", `unknown key "comand"`},
		{"[daemon.mine", "~/" + module, "redis sync", "toolctl.toml:1:"},
		{"-> gone", "", "a@p redis sync", "is a link to"},
		{declare("mine a"), "", "a@p redis sync", "a user daemon cannot need a project's"},
		{declare("redis"), "~/" + module, "redis sync", "already declared"},
		{declare("redis"), "", "a@p", "already declared"}, // sync needs one of the two
	} {
		root := home(t, map[string]string{userManifest: c.main, module: declare("redis"), other: declare("sync redis"), "p/toolctl.toml": declare("a")})
		set, err := Load(Options{Dir: root + "/p", Config: c.config})
		must(t, err)
		if got := names(root, set.All()); got != c.all || set.Broken() == nil || !strings.Contains(set.Broken().Error(), c.broken) {
			t.Errorf("%q: got %q and %v, want %q and %q", c.main, got, set.Broken(), c.all, c.broken)
		}
	}
}

func TestWarnings(t *testing.T) {
	const others = "\n[daemon.db]\ncommand = 'x'\nport = 'auto'\n[daemon.idle]\ncommand = 'x'\n[daemon.held]\ncommand = 'x'\nsockets.a = 80\n[group]\nall = ['db']"
	for keys, want := range map[string]string{
		`command = "x {db.port} {db.port}"`:          `daemon.a.command: {db.port} is not expanded; add "db" to needs`,
		`env.A = "{db.port}"`:                        `daemon.a.env: {db.port} is not expanded`,
		`ready.command = ["x", "{db.port}"]`:         `daemon.a.ready: {db.port} is not expanded`,
		`command = "x {a.port}"`:                     "write {port}",
		"command = 'x {idle.port}'\nneeds = 'idle'":  "idle has no port",
		"command = 'x {db.port}'\nneeds = 'db'":      "",
		"command = 'x {db.port}'\nneeds = 'all'":     "",
		`command = "python -c 'f\"{args.port}\"'"`:   "",
		"command = 'x {held.port}'\nneeds = 'held'":  "",
		`exports.A = "{db.port}"`:                    "daemon.a.exports: {db.port} is not expanded",
		`dir = "$HOME/x"`:                            `the $ in "$HOME/x" is not expanded`,
		`watch = ["a", "$XDG_RUNTIME_DIRS/a"]`:       "is not expanded",
		`sockets.a = "$XDG_RUNTIME_DIR/$USER.sock"`:  "is not expanded",
		`command = ["$HOME/bin/x"]`:                  "one string",
		`sockets.a = "127.0.0.1:8125/udp"`:           "udp://",
		`sockets.a = "8080/tcp"`:                     "path of a Unix socket",
		`sockets.a = "run/udp"`:                      "",
		`sockets.a = "${XDG_RUNTIME_DIR}/some.sock"`: "",
	} {
		t.Setenv("TOOLCTL_STATE_DIR", home(t, nil))
		set, err := parseText(withKeys(keys) + others)
		must(t, err)
		got := set.Warnings(set.All()[0])
		if want == "" && got != nil || want != "" && (len(got) != 1 || !strings.HasPrefix(got[0], "/p/toolctl.toml:3: ") || !strings.Contains(got[0], want)) {
			t.Errorf("%s: got %q, want %q", keys, got, want)
		}
		if got := set.Warnings(set.All()[1]); got != nil {
			t.Errorf("%s: another daemon got %q", keys, got)
		}
	}
}

func TestPathsInTheRuntimeDirectory(t *testing.T) {
	state, runtime := home(t, nil), t.TempDir()
	must(t, os.Chmod(runtime, 0o700))
	t.Setenv("TOOLCTL_STATE_DIR", state)
	for _, variable := range []string{runtime, ""} {
		t.Setenv("XDG_RUNTIME_DIR", variable)
		dir, exported := files.RuntimeDir(), ""
		if dir == "" {
			dir = state + "/toolctl/.run"
			exported = dir
		}
		set, err := parseText(withKeys(`env_file = "$XDG_RUNTIME_DIR/a/env"`) + declare("b"))
		must(t, err)
		a, b := set.All()[0].Spec, set.All()[1].Spec
		if a.EnvFiles[0] != dir+"/a/env" || a.Env["XDG_RUNTIME_DIR"] != exported || b.Env != nil || variable != "" && dir != variable {
			t.Errorf("with %q: got %q, %q and %q", variable, a.EnvFiles, a.Env, b.Env)
		}
		must(t, files.CheckPrivate(dir))
	}
}
