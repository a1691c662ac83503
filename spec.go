package toolctl

import (
	"cmp"
	"crypto/sha256"
	"encoding/hex"
	"maps"
	"path/filepath"
	"slices"
	"strings"
	"syscall"
	"time"

	"github.com/toolctl-dev/toolctl/internal/sys/files"
)

// Spec describes one daemon. App, Name and Command are required; the zero
// value of every other field selects its default. Paths are absolute.
type Spec struct {
	// App is the application that owns the daemon. It prefixes units, labels
	// and the state directory, and limits the scope of stop-all and prune.
	App string `json:"app"`
	// Name is unique among the application's daemons: up to 64 ASCII letters,
	// digits, '_' and '-', starting with a letter or digit.
	Name string `json:"name"`
	// Project gives the daemon one instance per directory, which ends when the
	// directory is deleted. Empty means one instance per user.
	Project string `json:"project,omitempty"`
	// Description is shown by the service manager.
	Description string `json:"description,omitempty"`

	// Command is the argv. Nothing in it is expanded but "{port}". A first
	// word without a slash is looked up in PATH, any other relative to Dir.
	Command []string `json:"command"`
	// Native says that the program is built on the daemon package and runs
	// without a keeper.
	Native bool `json:"native,omitempty"`
	// Dir is the working directory. Empty selects Project, or else home.
	Dir string `json:"dir,omitempty"`
	// Stdin is a hosted program's standard input. Empty selects StdinNull.
	Stdin Stdin `json:"stdin,omitempty"`
	// Env is set on top of EnvFiles. With a Port, "{port}" is expanded in it.
	Env map[string]string `json:"env,omitempty"`
	// EnvFiles are dotenv files, read in order at each launch.
	EnvFiles []string `json:"env_files,omitempty"`
	// PassEnv names variables that are captured from the caller, as PATH is, at
	// a spawn, an explicit restart or an install.
	PassEnv []string `json:"pass_env,omitempty"`
	// SessionEnv names variables that are read from the service manager's
	// environment at each launch, such as DISPLAY. Without a manager or a value
	// there, they are treated as PassEnv is.
	SessionEnv []string `json:"session_env,omitempty"`

	// Port becomes "{port}" and $PORT. The program binds it.
	Port Port `json:"port,omitzero"`
	// Sockets are held for the program and passed as LISTEN_FDS in name order.
	Sockets map[string]Address `json:"sockets,omitempty"`
	// Activation says how the program gets its connections.
	Activation Activation `json:"activation,omitempty"`
	// Autostart says when an installed daemon starts. Empty selects
	// AutostartSocket with Sockets, and AutostartLogin without.
	Autostart Autostart `json:"autostart,omitempty"`

	// Ready says when a hosted program is ready. Zero selects ProbePort with a
	// Port, and ProbeStarted without. A native daemon reports it itself.
	Ready Probe `json:"ready,omitzero"`
	// Health is checked while the daemon runs. Zero checks nothing.
	Health Health `json:"health,omitzero"`
	// Watchdog is the time within which WATCHDOG=1 must be sent again. Zero is off.
	Watchdog time.Duration `json:"watchdog,omitempty"`
	// Restart says which exits are followed by a restart.
	Restart RestartPolicy `json:"restart,omitempty"`
	// Retries is the number of failures in a row that are retried. Zero selects
	// RetriesForever with RestartAlways or for an installed daemon, and else six.
	Retries Retries `json:"retries,omitempty"`
	// Idle ends the program after this long with no connection. Zero is never.
	Idle time.Duration `json:"idle,omitempty"`
	// Needs are the daemons of the same App that must be ready first, and the
	// tasks that must be done. "{NAME.port}" is expanded wherever "{port}" is.
	Needs []Need `json:"needs,omitempty"`
	// Exports are variables for those that need this daemon, with "{port}"
	// expanded. They are set on top of a dependant's EnvFiles, and below its Env.
	Exports map[string]string `json:"exports,omitempty"`
	// Task, if not nil, makes this a command that ends, and not a daemon.
	Task *Task `json:"task,omitempty"`

	// Version is the build's semantic version. An implicit start never replaces
	// a daemon with a higher one. Empty has no order.
	Version string `json:"version,omitempty"`
	// Contract is the version of the application's own requests. A client with
	// the zero Contract accepts any daemon.
	Contract Contract `json:"contract,omitzero"`
	// Key says how the staleKey identifies the program.
	Key Key `json:"key,omitzero"`
	// Watch lists files, directories and globs whose contents are part of the staleKey.
	Watch []string `json:"watch,omitempty"`
	// Ignore lists files, directories and globs that are left out of Watch, and
	// out of the scripts, imports and libraries that toolctl finds by itself.
	Ignore []string `json:"ignore,omitempty"`
	// OnStale says what a start does with a stale daemon.
	OnStale StalePolicy `json:"on_stale,omitempty"`

	// Overlap makes a restart start the new program first, and stop the old one
	// only once the new one is ready. If the new one fails, the old one serves on.
	Overlap bool `json:"overlap,omitempty"`

	// StartTimeout bounds the wait for readiness. Zero selects 30 seconds.
	StartTimeout time.Duration `json:"start_timeout,omitempty"`
	// StopTimeout is the time between StopSignal and SIGKILL. Zero selects ten
	// seconds.
	StopTimeout time.Duration `json:"stop_timeout,omitempty"`
	// StopSignal asks the program to end. Zero selects SIGTERM.
	StopSignal syscall.Signal `json:"stop_signal,omitempty"`
	// StopMode says which processes get the StopSignal. Empty selects StopGroup.
	StopMode StopMode `json:"stop_mode,omitempty"`
	// ReloadSignal asks the program to reload. Zero selects SIGHUP.
	ReloadSignal syscall.Signal `json:"reload_signal,omitempty"`
	// Limits bound the program's resources.
	Limits Limits `json:"limits,omitzero"`
	// Log bounds the log file.
	Log Log `json:"log,omitzero"`

	// Systemd holds extra directives, by section and then by name. A directive
	// is written once for each of its values, as given.
	Systemd map[string]map[string][]string `json:"systemd,omitempty"`
	// Launchd holds extra plist keys. Values are strings, booleans, numbers,
	// and slices and string-keyed maps of those.
	Launchd map[string]any `json:"launchd,omitempty"`
}

// Need names a daemon or a task that another one depends on.
type Need struct {
	Name    string `json:"name"`
	Project string `json:"project,omitempty"` // empty for a user daemon
}

// WithDefaults returns the Spec with every default written out.
func (s Spec) WithDefaults() Spec {
	if s.Dir = cmp.Or(s.Dir, s.Project); s.Dir == "" {
		s.Dir = cmp.Or(files.Home(), "/")
	}
	s.Activation = cmp.Or(s.Activation, ActivationFDs)
	if len(s.Sockets) > 0 {
		s.Autostart = cmp.Or(s.Autostart, AutostartSocket)
	}
	s.Autostart = cmp.Or(s.Autostart, AutostartLogin)
	switch {
	case s.Ready.Kind != "":
	case s.Native:
		s.Ready.Kind = ProbeNotify
	case s.Port != Port{}:
		s.Ready.Kind = ProbePort
	default:
		s.Ready.Kind = ProbeStarted
	}
	s.Health.Every = cmp.Or(s.Health.Every, 5*time.Second)
	s.Health.Timeout = cmp.Or(s.Health.Timeout, max(s.Health.Every, time.Second))
	s.Health.Failures = cmp.Or(s.Health.Failures, 3)
	s.Restart = cmp.Or(s.Restart, RestartOnFailure)
	s.OnStale = cmp.Or(s.OnStale, StaleRestart)
	s.StartTimeout = cmp.Or(s.StartTimeout, 30*time.Second)
	s.StopTimeout = cmp.Or(s.StopTimeout, 10*time.Second)
	s.StopSignal = cmp.Or(s.StopSignal, syscall.SIGTERM)
	s.ReloadSignal = cmp.Or(s.ReloadSignal, syscall.SIGHUP)
	s.Log.MaxSize = cmp.Or(s.Log.MaxSize, 10_000_000)
	s.Log.Keep = cmp.Or(s.Log.Keep, 3)
	return s
}

// ID names the instance within its App: the Name, and for a project daemon
// also a readable slug and a short hash of the directory.
func (s Spec) ID() string {
	if s.Project == "" {
		return s.Name
	}
	sum := sha256.Sum256([]byte(filepath.Clean(s.Project)))
	return s.Name + "-" + slug(filepath.Base(s.Project)) + "-" + hex.EncodeToString(sum[:4])
}

func slug(name string) string {
	words := strings.FieldsFunc(strings.ToLower(name), func(r rune) bool { return !isAlnum(r) })
	joined := strings.Join(words, "-")
	return cmp.Or(strings.TrimRight(joined[:min(len(joined), 20)], "-"), "dir")
}

// SocketNames returns the names of the Sockets in the order they are passed.
func (s Spec) SocketNames() []string {
	return slices.Sorted(maps.Keys(s.Sockets))
}
