package nix

import (
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"net"
	"os"
	"os/exec"
	"path/filepath"
	"strconv"
	"strings"
	"testing"
	"time"

	"github.com/toolctl-dev/toolctl/internal/sys/text"
	"github.com/toolctl-dev/toolctl/internal/testing/nixtest"
	"github.com/toolctl-dev/toolctl/internal/testing/testenv"
)

// The stand-in for nixpkgs hands out the program built here, and checks that
// package.nix asks for the same.
const (
	mainPackage = "cmd/toolctl"
	versionFlag = "-X github.com/toolctl-dev/toolctl/internal/cli.version=0-unstable"
)

func TestMain(m *testing.M) {
	testenv.Main(m,
		testenv.Program{Name: "toolctl", Package: "./" + mainPackage, Flags: []string{"-ldflags", "-s -w " + versionFlag}},
		testenv.Program{Name: "greeter", Package: "./testdata/greeter", Flags: []string{"-ldflags", "-s -w"}},
		testenv.Program{Name: "launchctl", Package: "./internal/testing/testenv/launchctl"},
	)
}

// machine is one user's Nix store, home and environment.
type machine struct {
	*nixtest.Store
	t    *testing.T
	home string
	env  []string
	// flake and nixpkgs are copies, without the rest of the work tree.
	flake, nixpkgs string
	// other holds further definitions for home-manager, as Nix text.
	other string
}

func newMachine(t *testing.T) *machine {
	t.Helper()
	testenv.Need(t, "nix", "nix-instantiate", "bash")
	dir := testenv.ShortDir(t)
	m := &machine{Store: nixtest.New(t), t: t, home: dir + "/home", flake: dir + "/flake", nixpkgs: dir + "/nixpkgs"}
	m.env = append(m.Env(), "PATH="+os.Getenv("PATH"), "TMPDIR="+dir)
	m.check(os.Mkdir(m.home, 0o700))
	m.check(os.CopyFS(m.flake+"/nix", os.DirFS(".")))
	m.check(os.CopyFS(m.nixpkgs, os.DirFS("testdata/nixpkgs")))
	for _, name := range []string{"flake.nix", "flake.lock", "go.mod", "docs/toolctl.schema.json"} {
		m.write(filepath.Join(m.flake, name), m.read(filepath.Join("..", name)))
	}
	m.write(m.nixpkgs+"/toolctl", m.read(testenv.Bin("toolctl")))
	m.write(m.nixpkgs+"/built.json", fmt.Sprintf(`{"package": %q, "ldflag": %q}`, mainPackage, versionFlag))
	return m
}

// useSystemd moves into the home of the user manager, and tells the manager of
// the store. Only one test can do so at a time.
func (m *machine) useSystemd() {
	m.t.Helper()
	testenv.NeedSystemd(m.t)
	m.home = os.Getenv("HOME")
	m.systemctl(append([]string{"set-environment"}, m.Env()...)...)
	m.t.Cleanup(func() {
		m.systemctl("stop", "toolctl-*.socket", "toolctl-*.service")
		m.check(errors.Join(os.RemoveAll(m.home+"/.config"), os.RemoveAll(m.home+"/.local")))
		m.systemctl("daemon-reload")
		m.systemctl("reset-failed")
	})
}

func (m *machine) systemctl(args ...string) string {
	m.t.Helper()
	return m.must(m.try("env", append([]string{"XDG_RUNTIME_DIR=" + os.Getenv("XDG_RUNTIME_DIR"), "systemctl", "--user"}, args...)...))
}

// try returns a command's output. Its error holds both streams.
func (m *machine) try(program string, args ...string) (string, error) {
	cmd := exec.Command(program, args...)
	cmd.Dir, cmd.Env = m.home, append([]string{"HOME=" + m.home}, m.env...)
	var stderr strings.Builder
	cmd.Stderr = &stderr
	out, err := cmd.Output()
	if err != nil {
		err = fmt.Errorf("%s: %w\n%s%s", text.Shell(cmd.Args...), err, out, &stderr)
	}
	return strings.TrimSpace(string(out)), err
}

func (m *machine) toolctl(args ...string) string {
	m.t.Helper()
	return m.must(m.try(testenv.Bin("toolctl"), args...))
}

type status struct {
	State, Backend, Stale string
	PID                   int
	Installed             bool
	Reasons               []string `json:"stale_reasons"`
}

// ask runs "status" or "stale", whose exit status 3 is an answer.
func (m *machine) ask(verb, name string) status {
	m.t.Helper()
	out, err := m.try(testenv.Bin("toolctl"), verb, "--json", name)
	if exit, ok := errors.AsType[*exec.ExitError](err); !ok || exit.ExitCode() != 3 {
		m.check(err)
	}
	var all []status
	m.check(json.Unmarshal([]byte(out), &all))
	return all[0]
}

// ready waits for a daemon that a manager has been told to start.
func (m *machine) ready(name string) (s status) {
	m.t.Helper()
	testenv.Eventually(m.t, name+" to be ready", func() error {
		if s = m.ask("status", name); s.State != "ready" {
			return fmt.Errorf("it is %s", s.State)
		}
		return nil
	})
	return s
}

// homeManager evaluates or builds an attribute of the stand-in, given the value
// of services.toolctl as Nix text, which may use pkgs.
func (m *machine) homeManager(command []string, darwin bool, attribute, settings string) (string, error) {
	expression := fmt.Sprintf(`{ home }: let pkgs = import %[2]s { }; in import %[1]s/nix/testdata/home-manager.nix {
		inherit home; flake = %[1]s; nixpkgs = %[2]s; isDarwin = %[3]t; settings = %[4]s; other = { %[5]s }; }`, m.flake, m.nixpkgs, darwin, settings, m.other)
	return m.try(command[0], append(command[1:], "--argstr", "home", m.home, "--attr", attribute, "--expr", expression)...)
}

func (m *machine) generation(darwin bool, daemons string) (string, error) {
	return m.homeManager([]string{"nix-build", "--no-out-link"}, darwin, "generation", "{ enable = true; daemons = {"+daemons+"}; }")
}

// release says how one build of the greeter differs from another.
type release struct{ salt, words, greeting, docs string }

// greeter builds a wrapper around the greeter, with its greeting in a
// dependency whose version is r.words.
func (m *machine) greeter(r release) string {
	m.t.Helper()
	server := m.Build(nixtest.Package{Name: "server-1.0", Salt: r.salt, Copies: map[string]string{"bin/server": testenv.Bin("greeter")}})
	words := m.Build(nixtest.Package{Name: "words-" + r.words, Salt: r.salt, Files: map[string]string{"greeting": r.greeting}})
	return m.Build(nixtest.Package{Name: "greeter-1.0", Salt: r.salt, Files: map[string]string{
		"bin/greeter": "#!/bin/sh\nexec " + server + "/bin/server " + words + "/greeting\n",
		"share/docs":  r.docs,
	}})
}

func greet(socket string) (string, error) {
	conn, err := net.Dial("unix", socket)
	if err != nil {
		return "", err
	}
	defer conn.Close()
	_ = conn.SetDeadline(time.Now().Add(time.Minute))
	answer, err := io.ReadAll(conn)
	return string(answer), err
}

func (m *machine) wantGreeting(socket, want string) {
	m.t.Helper()
	if got := m.must(greet(socket)); got != want {
		m.t.Fatalf("%s answers %q, want %q", socket, got, want)
	}
}

// quote writes plain text as a Nix string.
func quote(s string) string { return strings.ReplaceAll(strconv.Quote(s), "$", `\$`) }

func (m *machine) read(path string) string {
	m.t.Helper()
	data, err := os.ReadFile(path)
	return m.must(string(data), err)
}

func (m *machine) write(path, content string) {
	m.t.Helper()
	m.check(os.MkdirAll(filepath.Dir(path), 0o700))
	m.check(testenv.WriteProgram(path, []byte(content)))
}

func (m *machine) must(value string, err error) string {
	m.t.Helper()
	m.check(err)
	return value
}

func (m *machine) check(err error) {
	m.t.Helper()
	if err != nil {
		m.t.Fatal(err)
	}
}
