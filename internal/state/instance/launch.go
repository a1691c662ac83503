package instance

import (
	"cmp"
	"crypto/sha256"
	"encoding/hex"
	"encoding/json"
	"errors"
	"fmt"
	"os"
	"os/user"
	"runtime"
	"slices"
	"strconv"
	"unicode/utf8"

	"github.com/toolctl-dev/toolctl"
	"github.com/toolctl-dev/toolctl/internal/stalekey"
	"github.com/toolctl-dev/toolctl/internal/sys/files"
)

// Launch is everything that a launch needs, so that the manager can repeat it
// without a client. It holds captured values, and is as private as they are.
type Launch struct {
	Format int          `json:"format"`
	Spec   toolctl.Spec `json:"spec"`
	// Features are those that its keeper must have.
	Features []string `json:"features,omitempty"`
	// Source is the manifest that declares Spec, if one does.
	Source string `json:"source,omitempty"`
	// Rejected is the Digest of a Spec whose install was rolled back. While
	// Source still declares that one, Spec stays in use.
	Rejected string `json:"rejected,omitempty"`

	// Needs are what the Spec's needs give it.
	Needs Needs `json:"needs,omitempty"`

	// Base is the environment that every daemon gets, with the captured PATH.
	Base map[string]string `json:"base"`
	// Passed holds the captured values of Spec.PassEnv and Spec.SessionEnv.
	Passed map[string]string `json:"passed,omitempty"`
	// Inherited holds what the service manager gives one launch. It is never stored.
	Inherited map[string]string `json:"-"`
	// Replaced lists the Nix builds that an earlier PATH found. A start from a
	// shell that still finds one of them does not go back to it.
	Replaced []string `json:"replaced,omitempty"`
	// Nix holds the variables that locate the Nix store.
	Nix map[string]string `json:"nix,omitempty"`

	// Keeper is the toolctl program, as it was named.
	Keeper  string `json:"keeper,omitempty"`
	Backend string `json:"backend,omitempty"`
	Why     string `json:"why,omitempty"`
	// Unit is the transient unit, and Shape what it was made for.
	Unit  string `json:"unit,omitempty"`
	Shape string `json:"shape,omitempty"`
	// Lazy tells a detached keeper to wait for a connection.
	Lazy bool `json:"lazy,omitempty"`

	// A native daemon has no keeper to pick its Port, read its env files into
	// Declared, and mark its log with Attempt, so its launcher does.
	Port     int               `json:"port,omitempty"`
	Declared map[string]string `json:"declared,omitempty"`
	Attempt  string            `json:"attempt,omitempty"`
}

// Capture returns a Launch with what it takes from the calling process.
func (d Dir) Capture(spec toolctl.Spec) (Launch, error) {
	l := Launch{Base: d.baseEnvironment(), Nix: lookup(stalekey.NixVariables())}
	return l.For(spec)
}

// For returns a Launch of spec that keeps l's captured values. Only names that
// are new in spec are taken from the calling process.
func (l Launch) For(spec toolctl.Spec) (Launch, error) {
	passed := lookup(captured(spec))
	for _, name := range captured(l.Spec) {
		delete(passed, name) // one that was unset stays so
		if value, ok := l.Passed[name]; ok && slices.Contains(captured(spec), name) {
			passed[name] = value
		}
	}
	l.Spec, l.Passed, l.Rejected = spec, passed, ""
	for _, env := range []map[string]string{l.Base, l.Passed} {
		for name, value := range env {
			if !utf8.ValidString(value) {
				return l, fmt.Errorf("$%s holds invalid UTF-8, which cannot reach the program unchanged; encode or unset it", name)
			}
		}
	}
	return l, nil
}

func lookup(names []string) map[string]string {
	env := map[string]string{}
	for _, name := range names {
		if value, ok := os.LookupEnv(name); ok {
			env[name] = value
		}
	}
	return env
}

func (d Dir) baseEnvironment() map[string]string {
	name := os.Getenv("USER")
	if u, err := user.LookupId(strconv.Itoa(os.Geteuid())); err == nil {
		name = u.Username
	}
	env := map[string]string{
		"HOME":      cmp.Or(files.Home(), "/"),
		"USER":      name,
		"LOGNAME":   name,
		"PATH":      cmp.Or(os.Getenv("PATH"), "/usr/local/bin:/usr/bin:/bin"),
		"LANG":      "C.UTF-8",
		EnvStateDir: d.Base(),
	}
	if runtime.GOOS == "darwin" {
		env["LANG"] = "en_US.UTF-8"
	}
	if dir := files.RuntimeDir(); dir != "" {
		env["XDG_RUNTIME_DIR"] = dir
	}
	return env
}

// Digest is equal for equal Specs.
func Digest(spec toolctl.Spec) string {
	data, _ := json.Marshal(spec) // a Spec that cannot be stored is refused when it is
	sum := sha256.Sum256(data)
	return hex.EncodeToString(sum[:])
}

// LaunchPath is where the Launch is kept.
func (d Dir) LaunchPath() string { return d.file("launch.json") }

// Launch returns the current launch, if there is one.
func (d Dir) Launch() (Launch, bool) {
	l, ok := read[Launch](d.LaunchPath())
	if !ok || l.Base == nil || l.Spec.Validate() != nil {
		return Launch{}, false
	}
	return l, true
}

// KeeperLink leads to the keeper. A transient unit's command cannot be changed,
// so it goes through this link to follow an upgrade.
func (d Dir) KeeperLink() string { return d.file("toolctl") }

// WriteLaunch stores l and the files that a manager runs for it. Set durable for an installed
// daemon, which needs them after a power cut.
func (d Dir) WriteLaunch(l Launch, durable bool) error {
	l.Format, l.Features = Format, l.UsedFeatures()
	replace := files.Replace
	if durable {
		replace = files.ReplaceDurably
	}
	if l.Backend != Detached {
		if err := d.linkKeeper(l.Keeper); err != nil {
			return err
		}
	}
	// The script comes first. If the writer is killed in between, new code then
	// looks stale, where the other order would make old code look fresh.
	script, err := d.scriptOf(&l)
	if script != nil {
		err = replace(d.Script(), script, 0o600)
	}
	if err != nil {
		return err
	}
	return write(d.LaunchPath(), l, replace)
}

func (d Dir) linkKeeper(keeper string) error {
	if target, _ := os.Readlink(d.KeeperLink()); target == keeper || keeper == "" {
		return nil
	}
	fresh := d.file(".toolctl." + NewID())
	return cmp.Or(os.Symlink(keeper, fresh), os.Rename(fresh, d.KeeperLink()))
}

// scriptOf returns the Script that goes with l, or nil if none is needed, and sets l.Declared. An
// existing script is always replaced: a unit may still run it, and the daemon would take its key
// from the new launch.
func (d Dir) scriptOf(l *Launch) ([]byte, error) {
	needed := l.Spec.Native && l.Backend != Detached
	if !needed {
		if _, err := os.Lstat(d.Script()); err != nil {
			return nil, nil
		}
	}
	if !l.Spec.Native {
		return failingScript(errors.New("the daemon is no longer native; start or install it again")), nil
	}
	program, err := l.Resolve(l.Port)
	switch {
	case err == nil:
		l.Declared = program.Declared
		return d.script(*l, program), nil
	case needed:
		return nil, err
	}
	return failingScript(err), nil
}

func (d Dir) installing() string { return d.file("installing") }

// BeginInstall marks that the installed files, the manager and the stored launch
// may disagree until EndInstall.
func (d Dir) BeginInstall() error { return files.WriteFile(d.installing(), nil, 0o600) }

// EndInstall removes the mark. If it stays, the next install restarts the sockets needlessly.
func (d Dir) EndInstall() { os.Remove(d.installing()) }

// InstallInterrupted reports whether an install has begun and not ended.
func (d Dir) InstallInterrupted() bool {
	_, err := os.Stat(d.installing())
	return err == nil
}
