// Package nixtest gives a test a real Nix store of its own. It needs the Nix
// programs, but no privilege, network, daemon or nixpkgs.
package nixtest

import (
	"bytes"
	"encoding/json"
	"fmt"
	"io/fs"
	"maps"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"github.com/toolctl-dev/toolctl/internal/sys/text"
	"github.com/toolctl-dev/toolctl/internal/testing/testenv"
)

// Store is a private Nix store. Its methods fail the test on an error, and
// belong to one goroutine.
type Store struct {
	// Dir is the store itself, which stands where /nix/store would.
	Dir string

	t     testing.TB
	root  string
	built map[recipe]string
}

type recipe struct{ name, salt, script string }

// New creates an empty store, and deletes it when the test ends.
func New(t testing.TB) *Store {
	t.Helper()
	testenv.Need(t, "nix-store", "nix-build", "nix-env")
	root, err := filepath.EvalSymlinks(testenv.ShortDir(t)) // Nix refuses a store behind a link
	if err != nil {
		t.Fatal(err)
	}
	s := &Store{Dir: filepath.Join(root, "store"), t: t, root: root, built: map[recipe]string{}}
	t.Cleanup(s.makeRemovable)
	s.check(os.Mkdir(filepath.Join(root, "etc"), 0o755))
	s.check(os.WriteFile(filepath.Join(root, "etc", "registry.json"), []byte(`{"version":2,"flakes":[]}`), 0o644))
	s.check(os.WriteFile(filepath.Join(root, "etc", "nix.conf"), []byte(strings.Join([]string{
		"sandbox = false",
		"build-users-group =",
		"substituters =", //nolint:misspell // Nix's word
		"builders =",
		"fsync-metadata = false",
		"gc-reserved-space = 0",
		"experimental-features = nix-command flakes",
		"flake-registry = " + root + "/etc/registry.json",
	}, "\n")), 0o644))
	return s
}

// Env returns the variables that select the store, as NAME=value.
func (s *Store) Env() []string {
	return []string{
		"NIX_STORE_DIR=" + s.Dir,
		"NIX_STATE_DIR=" + filepath.Join(s.root, "var"),
		"NIX_LOG_DIR=" + filepath.Join(s.root, "log"),
		"NIX_CONF_DIR=" + filepath.Join(s.root, "etc"),
		"NIX_REMOTE=local",
		"NIX_PATH=",
	}
}

// Setenv selects the store in this process until the test ends.
func (s *Store) Setenv() {
	for _, variable := range s.Env() {
		name, value, _ := strings.Cut(variable, "=")
		s.t.Setenv(name, value)
	}
}

// Package describes a derivation. In the text of Files and Links, "@out@"
// becomes the package's own path, and a path that Build returned becomes a
// real reference.
type Package struct {
	// Name is the name and version, such as "hello-1.0".
	Name string
	// Files holds contents by relative path. One that begins with "#!" is executable.
	Files map[string]string
	// Links holds targets by relative path.
	Links map[string]string
	// Copies holds, by relative path, the files to copy in, such as a compiled program.
	Copies map[string]string
	// Script runs last, in /bin/sh, with $out set.
	Script string
	// Salt changes the store path and nothing else, as a mass rebuild does.
	Salt string
}

// Build builds a package and returns its store path, which nothing roots.
func (s *Store) Build(p Package) string {
	s.t.Helper()
	script := p.script()
	made := recipe{p.Name, p.Salt, script}
	if _, err := os.Lstat(s.built[made]); err == nil {
		return s.built[made] // starting Nix is most of a test's time
	}
	var inputs []string
	entries, _ := os.ReadDir(s.Dir) // there is none before the first build
	for _, entry := range entries {
		if path := filepath.Join(s.Dir, entry.Name()); !strings.HasPrefix(entry.Name(), ".") && strings.Contains(script, path) {
			inputs = append(inputs, path)
		}
	}
	attributes, err := json.Marshal(struct {
		Name   string   `json:"name"`
		Salt   string   `json:"salt"`
		Script string   `json:"script"`
		Inputs []string `json:"inputs,omitempty"`
		Path   string   `json:"PATH"`
	}{p.Name, p.Salt, script, inputs, "/usr/bin:/bin:" + os.Getenv("PATH")})
	s.check(err)
	s.built[made] = s.Run("nix-build", "--no-out-link", "--argstr", "json", string(attributes), "--expr", `{ json }:
		let given = builtins.fromJSON json; in derivation (given // {
			system = builtins.currentSystem;
			builder = "/bin/sh";
			args = [ "-ec" given.script ];
			inputs = map builtins.storePath (given.inputs or [ ]);
		})`)
	return s.built[made]
}

func (p Package) script() string {
	var b strings.Builder
	each := func(items map[string]string, command func(value string) string) {
		for _, name := range slices.Sorted(maps.Keys(items)) {
			fmt.Fprintf(&b, "file=\"$out\"/%s\nmkdir -p \"${file%%/*}\"\n%s\n", text.Shell(name), command(items[name]))
		}
	}
	quoted := func(s string) string {
		pieces := strings.Split(s, "@out@")
		for i, piece := range pieces {
			pieces[i] = text.Shell(piece)
		}
		return strings.Join(pieces, `"$out"`)
	}
	each(p.Files, func(contents string) string {
		command := "printf %s " + quoted(contents) + ` > "$file"`
		if strings.HasPrefix(contents, "#!") {
			command += "\nchmod +x \"$file\""
		}
		return command
	})
	each(p.Links, func(target string) string { return "ln -s " + quoted(target) + ` "$file"` })
	each(p.Copies, func(source string) string { return "cp " + text.Shell(source) + ` "$file"` })
	// Without the exit, Nix at times kills a builder that has finished.
	return b.String() + p.Script + "\nexit 0\n"
}

// Profile makes the packages the whole of the store's profile, and returns the
// link to it, which is the same each time. Earlier generations are deleted, so
// that GC may collect what they held.
func (s *Store) Profile(packages ...string) string {
	s.t.Helper()
	link := filepath.Join(s.root, "profile")
	s.Run("nix-env", append([]string{"--profile", link, "--install", "--remove-all"}, packages...)...)
	current, err := os.Readlink(link)
	s.check(err)
	entries, err := os.ReadDir(s.root)
	s.check(err)
	for _, entry := range entries {
		if name := entry.Name(); strings.HasPrefix(name, "profile-") && name != filepath.Base(current) {
			s.check(os.Remove(filepath.Join(s.root, name)))
		}
	}
	return link
}

// GC deletes every path that no root or running process holds.
func (s *Store) GC() {
	s.t.Helper()
	s.Run("nix-store", "--gc")
}

// Closure returns what Nix itself takes for the closure of a path, sorted.
func (s *Store) Closure(path string) []string {
	s.t.Helper()
	return slices.Sorted(strings.FieldsSeq(s.Run("nix-store", "--query", "--requisites", path)))
}

// Run runs a Nix program on the store, and returns its trimmed output.
func (s *Store) Run(program string, args ...string) string {
	s.t.Helper()
	cmd := exec.Command(program, args...)
	cmd.Env = append(s.Env(), "HOME="+s.root, "TMPDIR="+s.root, "PATH="+os.Getenv("PATH"))
	var stderr bytes.Buffer
	cmd.Stderr = &stderr
	out, err := cmd.Output()
	if err != nil {
		s.t.Fatalf("%s: %v\n%s", text.Shell(cmd.Args...), err, &stderr)
	}
	return strings.TrimSpace(string(out))
}

// makeRemovable undoes Nix's making its directories read-only.
func (s *Store) makeRemovable() {
	_ = filepath.WalkDir(s.root, func(path string, entry fs.DirEntry, err error) error {
		if err == nil && entry.IsDir() {
			_ = os.Chmod(path, 0o700) // the removal reports what is left
		}
		return nil
	})
}

func (s *Store) check(err error) {
	s.t.Helper()
	if err != nil {
		s.t.Fatal(err)
	}
}
