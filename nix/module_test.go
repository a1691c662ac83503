package nix

import (
	"encoding/json"
	"maps"
	"os"
	"path/filepath"
	"reflect"
	"slices"
	"strings"
	"testing"

	"howett.net/plist"

	"github.com/toolctl-dev/toolctl/internal/cli/manifest"
)

const manifestFile = "/.config/toolctl/conf.d/home-manager.toml"

// schema is as much of a JSON Schema as names keys.
type schema struct {
	Properties, Definitions map[string]schema
	AnyOf                   []schema
}

type option struct {
	Description string
	Options     map[string]option
}

func TestEveryKeyIsADocumentedOption(t *testing.T) {
	t.Parallel()
	m := newMachine(t)
	var root schema
	m.check(json.Unmarshal([]byte(m.read("../docs/toolctl.schema.json")), &root))
	var options map[string]option
	out := m.must(m.homeManager([]string{"nix-instantiate", "--eval", "--strict", "--json"}, false, "options", "{ }"))
	m.check(json.Unmarshal([]byte(out), &options))

	var compare func(path string, s schema, o option)
	compare = func(path string, s schema, o option) {
		keys := map[string]schema{}
		for _, form := range append(s.AnyOf, s) {
			maps.Copy(keys, form.Properties)
		}
		if !strings.Contains(path, ".<name>.") {
			keys["enable"] = schema{}
		}
		if want, got := slices.Sorted(maps.Keys(keys)), slices.Sorted(maps.Keys(o.Options)); !slices.Equal(got, want) {
			t.Errorf("%s has the options %q, and the schema has the keys %q", path, got, want)
		}
		if o.Description == "" {
			t.Errorf("%s has no description", path)
		}
		for name, key := range keys {
			compare(path+"."+name, key, o.Options[name])
		}
	}
	for table := range root.Properties {
		if options[table+"s"].Description == "" {
			t.Errorf("the manifest's table %q has no documented option", table)
		}
	}
	compare("daemons.<name>", root.Definitions["daemon"], options["daemons"])
	compare("tasks.<name>", root.Definitions["task"], options["tasks"])
}

// sampleGeneration builds testdata/daemons.nix for a home that needs escapes,
// and returns it with the directory of what toolctl renders from its manifest.
func sampleGeneration(t *testing.T, target string) (m *machine, generation, rendered string) {
	m = newMachine(t)
	m.home = filepath.Join(filepath.Dir(m.home), `o'b "5%h" $x é\&`)
	m.check(os.Mkdir(m.home, 0o700))
	generation = m.must(m.homeManager([]string{"nix-build", "--no-out-link"}, target == "launchd", "generation", `with import `+m.flake+`/nix/testdata/daemons.nix;
		{ enable = true; daemons = { inherit bare hosted native manual early; }; tasks = { inherit prepare nightly often daily; }; }`))

	keeper := m.home + "/.local/share/toolctl/home-manager/toolctl"
	for _, path := range []string{keeper, m.home + manifestFile} {
		m.check(os.MkdirAll(filepath.Dir(path), 0o700))
		m.check(os.Symlink(generation+"/files"+strings.TrimPrefix(path, m.home), path))
	}
	rendered = t.TempDir()
	m.must(m.try(keeper, "render", "--target", target, "--out", rendered))
	return m, generation, rendered
}

// wantSame compares the files in two directories as parse reads them.
func wantSame[T any](m *machine, moduleDir, renderedDir string, parse func(content string) T) {
	m.t.Helper()
	read := func(dir string) map[string]T {
		entries, err := os.ReadDir(dir)
		m.check(err)
		all := map[string]T{}
		for _, entry := range entries {
			if !entry.IsDir() {
				all[entry.Name()] = parse(m.read(filepath.Join(dir, entry.Name())))
			}
		}
		return all
	}
	got, want := read(moduleDir), read(renderedDir)
	if len(want) < 4 || len(got) != len(want) {
		m.t.Errorf("the module has %d files, and toolctl renders %d", len(got), len(want))
	}
	for name := range want {
		if !reflect.DeepEqual(got[name], want[name]) {
			m.t.Errorf("%s differs\n module: %v\ntoolctl: %v", name, got[name], want[name])
		}
	}
}

func TestUnitsAreInStepWithRender(t *testing.T) {
	t.Parallel()
	m, generation, rendered := sampleGeneration(t, "systemd")
	wantSame(m, generation+"/files/.config/systemd/user", rendered, func(content string) map[string][]string {
		if strings.Contains(content, m.Dir) {
			t.Errorf("a unit names the store:\n%s", content)
		}
		directives, section := map[string][]string{}, ""
		for line := range strings.Lines(content) {
			key, value, isDirective := strings.Cut(strings.TrimSuffix(line, "\n"), "=")
			variable, _, _ := strings.Cut(strings.TrimPrefix(value, `"`), "=")
			switch {
			case strings.HasPrefix(key, "["):
				section = key
			case !isDirective, key == "X-SwitchMethod", key == "Environment" && (variable == "PATH" || variable == "XDG_CONFIG_HOME"):
			case key == "WantedBy":
				directives[section+key] = append(directives[section+key], strings.Fields(value)...)
			default:
				directives[section+key] = append(directives[section+key], value)
			}
		}
		return directives
	})
}

func TestPlistsAreInStepWithRender(t *testing.T) {
	t.Parallel()
	m, generation, rendered := sampleGeneration(t, "launchd")
	wantSame(m, generation+"/agents", rendered, func(content string) (keys map[string]any) {
		if strings.Contains(content, m.Dir) {
			t.Errorf("a plist names the store:\n%s", content)
		}
		_, err := plist.Unmarshal([]byte(content), &keys)
		m.check(err)
		// The revision marks a plist as toolctl's to rewrite.
		for _, name := range []string{"PATH", "XDG_CONFIG_HOME", "TOOLCTL_REVISION"} {
			delete(keys["EnvironmentVariables"].(map[string]any), name)
		}
		return keys
	})
}

func TestTextStaysText(t *testing.T) {
	t.Parallel()
	m := newMachine(t)
	words := []string{"sleep", "", "$HOME ${x} %h", `it's "so" end\`, "é\n\t\r", "\x01\x1b\x7f"}
	encoded, err := json.Marshal(words)
	m.check(err)
	m.write(m.flake+"/words.json", string(encoded))
	m.write(m.flake+"/settings.conf", "watched")
	generation := m.must(m.generation(false, `a = rec {
		command = builtins.fromJSON (builtins.readFile `+m.flake+`/words.json);
		env = { WORDS = builtins.concatStringsSep "|" command; N = 4; ON = true; };
		watch = [ `+m.flake+`/settings.conf ];
	};`))

	set, err := manifest.Load(manifest.Options{Config: generation + "/files" + manifestFile})
	m.check(err)
	a, _ := set.Lookup("a")
	if want := map[string]string{"WORDS": strings.Join(words, "|"), "N": "4", "ON": "true"}; !slices.Equal(a.Spec.Command, words) || !maps.Equal(a.Spec.Env, want) {
		t.Errorf("the manifest gives %q and %q", a.Spec.Command, a.Spec.Env)
	}
	if len(a.Spec.Watch) != 1 || !slices.Contains(m.Closure(generation), a.Spec.Watch[0]) {
		t.Errorf("the generation does not hold the watched file %q", a.Spec.Watch)
	}
}

func TestMistakesFailTheBuild(t *testing.T) {
	t.Parallel()
	m := newMachine(t)
	for _, c := range []struct {
		darwin        bool
		daemons, want string
	}{
		{false, `a.port = 80;`, "daemons.a.command"},
		{false, `a = { command = "x"; stop_timeout = "10"; };`, `duration such as`},
		{false, `a = { command = "x"; sockets.api = "./api.sock"; };`, `address such as`},
		{false, `a = { command = "x"; env_file = [ /etc/passwd ]; };`, "daemons.a.env_file"},
		{false, `a = { command = "x"; idle = "5m"; };`, "daemon.a.idle"},
		{false, `a = { command = "x"; health = { }; };`, "names no probe"},
		{false, `a = { command = "x"; needs = [ "absent" ]; };`, `"absent"`},
		{false, `a.command = "${pkgs.writeShellScriptBin "serve" ""}/bin/srve --now";`, "bin/srve, which is not an executable file"},
		{false, `a = { command = "x"; ready.command = [ pkgs.gopls ]; };`, "gopls, which is not an executable file"},
		{false, `a = { command = "x"; systemd.Service.ExecStart = "/bin/true"; };`, "Use services.toolctl.daemons.a.command"},
		{false, `a = { command = "x"; needs = [ "b" ]; }; b = { enable = false; command = "x"; };`, "needs b, which is disabled"},
		{true, `a = { command = "x"; launchd.Label = "b"; };`, "rename the daemon"},
		{true, `a = { command = "x"; sockets.api = "[::]:80"; };`, `use "0.0.0.0:80"`},
	} {
		_, err := m.generation(c.darwin, c.daemons)
		if err == nil {
			t.Errorf("%s was built", c.daemons)
		} else if _, said, _ := strings.Cut(err.Error(), "exit status"); !strings.Contains(said, c.want) {
			t.Errorf("%s: the error lacks %q: %s", c.daemons, c.want, said)
		}
	}
}

func TestAServiceManagerIsRequired(t *testing.T) {
	t.Parallel()
	m := newMachine(t)
	m.other = "systemd.user.enable = false; launchd.enable = false;"
	for darwin, want := range map[bool]string{false: "systemd.user.enable is false", true: "launchd.enable is false"} {
		if _, err := m.generation(darwin, `a.command = "x";`); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("got %v, want %q", err, want)
		}
	}
}

func TestNixValues(t *testing.T) {
	t.Parallel()
	m := newMachine(t)
	m.write(m.flake+"/pre.sh", "#!/bin/sh\n")
	m.other = `services.toolctl.groups = { all = [ "inner" "script" "gone" ]; inner = [ "list" "off" ]; gone = [ "off" ]; };`
	generation := m.must(m.generation(false, `
		script.command = pkgs.writeShellScriptBin "serve" "";
		list.command = [ (pkgs.writeShellScriptBin "serve" "") "--port" 8080 0.5 ];
		off.enable = false;
		front = {
			command = "x"; needs = [ "all" ]; sockets.a = "$XDG_RUNTIME_DIR/a%.sock";
			systemd.Service = { ExecStartPre = `+m.flake+`/pre.sh; WorkingDirectory = "/"; };
		};`))

	set, err := manifest.Load(manifest.Options{Config: generation + "/files" + manifestFile})
	m.check(err)
	script, _ := set.Lookup("script")
	list, _ := set.Lookup("list")
	if program := script.Spec.Command[2]; !strings.HasSuffix(program, "/bin/serve") || !slices.Equal(list.Spec.Command, []string{program, "--port", "8080", "0.5"}) {
		t.Errorf("the commands are %q and %q", script.Spec.Command, list.Spec.Command)
	}
	if all, _ := set.Group("all"); len(set.All()) != 3 || len(all) != 2 {
		t.Errorf("a disabled daemon is declared: %v, %v", set.All(), all)
	}

	units := generation + "/files/.config/systemd/user/toolctl-front"
	service := m.read(units + ".service")
	_, pre, _ := strings.Cut(service, "ExecStartPre=")
	if pre, _, _ = strings.Cut(pre, "\n"); !slices.Contains(m.Closure(generation), pre) {
		t.Errorf("the generation does not hold %q", pre)
	}
	if !strings.Contains(service, "Wants=toolctl-list.service\nWants=toolctl-script.service\n") {
		t.Errorf("the unit does not want the group's members:\n%s", service)
	}
	if socket := m.read(units + ".a.socket"); !strings.Contains(socket, "ListenStream=%t/a%%.sock\n") {
		t.Errorf("the socket is not in the runtime directory:\n%s", socket)
	}
	closure := m.Closure(generation)
	built := closure[slices.IndexFunc(closure, func(path string) bool { return strings.HasSuffix(path, "-toolctl-manifest") })]
	if log := m.Run("nix-store", "--read-log", built); !strings.Contains(log, "warning: front sets systemd.Service.WorkingDirectory") {
		t.Errorf("the build printed %q", log)
	}
}
