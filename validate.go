package toolctl

import (
	"cmp"
	"errors"
	"fmt"
	"maps"
	"path/filepath"
	"regexp/syntax"
	"slices"
	"strings"
	"syscall"
	"time"
	"unicode"
	"unicode/utf8"
)

// SpecError says which setting of a Spec cannot work, why, and what to do.
type SpecError struct {
	// Key is the setting as a manifest spells it, such as "sockets.http".
	Key string
	Err error
}

// Error returns the key, and what is wrong with it.
func (e *SpecError) Error() string { return e.Key + ": " + e.Err.Error() }

// Unwrap returns Err.
func (e *SpecError) Unwrap() error { return e.Err }

// Validate returns a [*SpecError] for the first setting that cannot work. It
// reads no file.
func (s Spec) Validate() error {
	s = s.WithDefaults()
	var v validator
	v.check("app", checkName(s.App))
	v.check("name", checkName(s.Name))
	v.check("description", checkText(s.Description))
	v.check("version", checkText(s.Version))
	v.task(s)
	v.program(s)
	v.exports(s)
	v.network(s)
	v.probes(s)
	v.policies(s)
	v.overlap(s)
	v.bounds(s)
	v.schedule(s)
	return v.first
}

type validator struct{ first error }

func (v *validator) check(key string, err error) {
	if v.first == nil && err != nil {
		v.first = &SpecError{Key: key, Err: err}
	}
}

func (v *validator) refuse(key string, when bool, why string) {
	if when {
		v.check(key, errors.New(why))
	}
}

func (v *validator) program(s Spec) {
	v.check("command", s.checkCommand(s.Command))
	if s.Project != "" {
		v.check("project", checkPath(s.Project))
	}
	v.check("dir", checkPath(s.Dir))
	for _, name := range slices.Sorted(maps.Keys(s.Env)) {
		v.check("env."+name, cmp.Or(checkVariable(name), checkText(s.Env[name])))
	}
	for _, path := range s.EnvFiles {
		v.check("env_file", checkPath(path))
	}
	for _, name := range s.PassEnv {
		v.check("pass_env", checkVariable(name))
	}
	for _, name := range s.SessionEnv {
		v.check("session_env", checkVariable(name))
	}
	for _, path := range s.Watch {
		v.check("watch", checkPath(path))
	}
	for _, pattern := range s.Ignore {
		v.check("ignore", checkPath(pattern))
	}
	for _, need := range s.Needs {
		v.check("needs", checkName(need.Name))
		if need.Project != "" {
			v.check("needs", checkPath(need.Project))
		}
		v.refuse("needs", need == Need{s.Name, s.Project}, "a daemon cannot need itself; remove it from the list")
	}
}

func (v *validator) network(s Spec) {
	hasPort := s.Port != Port{}
	v.refuse("port", hasPort && (s.Port.Min < 1 || s.Port.Max > 65535 || s.Port.Min > s.Port.Max),
		"ports run from 1 to 65535, and a range from low to high")
	taken := map[string]string{}
	for _, name := range s.SocketNames() {
		key, addr := "sockets."+name, s.Sockets[name]
		v.check(key, cmp.Or(checkName(name), addr.validate()))
		v.refuse(key, taken[addr.Canonical()] != "", "has the same address as "+taken[addr.Canonical()]+"; give each socket its own")
		taken[addr.Canonical()] = key
		tcp, err := addr.AddrPort()
		v.refuse(key, err == nil && addr.Network() == "tcp" && s.Port == Port{int(tcp.Port()), int(tcp.Port())},
			"uses the same number as port, which the program binds itself; change one of them")
	}
	v.check("activation", oneOf(s.Activation, ActivationFDs, ActivationProxy))
	v.check("autostart", oneOf(s.Autostart, AutostartSocket, AutostartLogin, AutostartNever))
	v.refuse("autostart", s.Autostart == AutostartSocket && len(s.Sockets) == 0, `"socket" needs sockets; add one, or use "login"`)
	if s.Activation == ActivationProxy {
		v.refuse("activation", s.Native, `a native daemon takes its sockets itself; remove activation = "proxy"`)
		v.refuse("activation", len(s.Sockets) != 1, `"proxy" forwards exactly one socket; declare one in sockets`)
		v.refuse("activation", len(s.Sockets) == 1 && !s.hasStreamSocket(), `"proxy" forwards connections, and UDP has none; remove activation = "proxy"`)
		v.refuse("activation", !hasPort && s.Ready.Kind != ProbeSocket,
			`"proxy" needs somewhere to forward to; add port = "auto" or ready = { socket = "path" }`)
	}
	v.refuse("ready", s.Ready.Kind == ProbeSocket && taken[s.Ready.Target] != "",
		"names a socket that toolctl holds, which accepts connections before the program is ready; name one that the program creates")
}

func (v *validator) probes(s Spec) {
	v.check("ready", oneOf(s.Ready.Kind, ProbeStarted, ProbeNotify, ProbePort, ProbeHTTP, ProbeSocket, ProbeLog, ProbeCommand))
	v.refuse("ready", s.Native && s.Ready.Kind != ProbeNotify, "a native daemon reports its own readiness; remove ready")
	v.check("ready", s.checkProbe(s.Ready))
	if s.Health.Probe.Kind != "" {
		v.check("health", cmp.Or(oneOf(s.Health.Probe.Kind, ProbePort, ProbeHTTP, ProbeSocket, ProbeCommand), s.checkProbe(s.Health.Probe)))
	}
}

func (s Spec) checkProbe(p Probe) error {
	switch p.Kind {
	case ProbePort:
		if s.Port == (Port{}) {
			return errors.New(`there is no port to probe; add port = "auto" or a number`)
		}
	case ProbeHTTP:
		if s.Port == (Port{}) && !s.hasStreamSocket() {
			return errors.New("an HTTP probe needs a port or a socket that is not UDP; add one")
		}
		if !strings.HasPrefix(p.Target, "/") || strings.ContainsFunc(p.Target, func(r rune) bool { return r == ' ' || unicode.IsControl(r) }) {
			return fmt.Errorf(`%q is not a request path; write one such as "/health", without spaces`, p.Target)
		}
	case ProbeSocket:
		return cmp.Or(checkPath(p.Target), Address(p.Target).validate())
	case ProbeLog:
		if _, err := syntax.Parse(p.Target, syntax.Perl); err != nil {
			return fmt.Errorf("%w; put a backslash before characters that are meant literally", err)
		}
	case ProbeCommand:
		return s.checkCommand(p.Command)
	}
	return nil
}

func (v *validator) policies(s Spec) {
	const noConnectionCount = `only a proxy or a native daemon sees connections; add activation = "proxy" or native = true`
	seesConnections := s.Native || s.Activation == ActivationProxy
	v.check("restart", oneOf(s.Restart, RestartOnFailure, RestartAlways, RestartNever))
	v.check("on_stale", oneOf(s.OnStale, StaleRestart, StaleAtOnce, StaleWhenIdle, StaleReport))
	v.refuse("retries", s.Retries < RetriesNone || s.Retries > 1_000_000, `is a number from 0 to 1000000, or "forever"`)
	v.refuse("retries", s.Restart == RestartNever && s.Retries != 0 && s.Retries != RetriesNone, `restart = "never" allows no retry; remove one of them`)
	v.check("stop_mode", oneOf(cmp.Or(s.StopMode, StopGroup), StopGroup, StopMain))
	v.check("stdin", oneOf(cmp.Or(s.Stdin, StdinNull), StdinNull, StdinOpen))
	v.refuse("stdin", s.Native && s.Stdin == StdinOpen, "a native daemon has no keeper to hold its input open; remove stdin, or native")
	v.refuse("idle", s.Idle > 0 && !seesConnections, noConnectionCount)
	v.refuse("idle", s.Idle > 0 && s.Native && s.Restart == RestartAlways, `restart = "always" would undo each idle exit; remove one of them`)
	v.refuse("on_stale", s.OnStale == StaleWhenIdle && !seesConnections, noConnectionCount)
	v.refuse("key", s.Key.Entry && s.Key.Value != "", `is either "entry" or a value; remove one of them`)
	v.check("key", checkText(s.Key.Value))
}

func (v *validator) bounds(s Spec) {
	const negative = "cannot be negative; give a value above zero, or leave it out"
	for _, d := range []struct {
		key   string
		value time.Duration
	}{
		{"idle", s.Idle}, {"watchdog", s.Watchdog}, {"start_timeout", s.StartTimeout}, {"stop_timeout", s.StopTimeout},
		{"health.every", s.Health.Every}, {"health.timeout", s.Health.Timeout},
	} {
		v.refuse(d.key, d.value < 0, negative)
		v.refuse(d.key, d.value > 0 && d.value < time.Millisecond, "is under a millisecond; give a longer time")
		v.refuse(d.key, d.value > 10*365*24*time.Hour, "is over ten years; give a shorter time")
	}
	v.refuse("health.failures", s.Health.Failures < 0, negative)
	v.refuse("limits.memory", s.Limits.Memory < 0, negative)
	v.refuse("limits.cpu", !(s.Limits.CPU >= 0 && s.Limits.CPU <= 4096), "is a number of cores from 0 to 4096, such as 0.5")
	v.refuse("log.max_size", s.Log.MaxSize < 0, negative)
	v.refuse("log.keep", s.Log.Keep > 100, "is at most 100; raise max_size to keep more")
	v.check("stop_signal", checkSignal(s.StopSignal))
	v.check("reload_signal", checkSignal(s.ReloadSignal))
}

func checkSignal(sig syscall.Signal) error {
	if sig < 1 || sig > 31 || sig == syscall.SIGSTOP {
		return errors.New("is not a signal that a program can act on; use one such as TERM, INT, HUP or USR1")
	}
	return nil
}

func oneOf[T ~string](value T, allowed ...T) error {
	if slices.Contains(allowed, value) {
		return nil
	}
	return fmt.Errorf("%q is not known; use one of %q", value, allowed)
}

func isAlnum(r rune) bool {
	return r < utf8.RuneSelf && (unicode.IsLetter(r) || unicode.IsDigit(r))
}

func checkName(name string) error {
	if name == "" || len(name) > 64 || !isAlnum(rune(name[0])) ||
		strings.ContainsFunc(name, func(r rune) bool { return !isAlnum(r) && r != '_' && r != '-' }) {
		return fmt.Errorf("%q is not a valid name; use up to 64 ASCII letters, digits, _ and -, starting with a letter or digit", name)
	}
	return nil
}

func checkVariable(name string) error {
	if name == "" || unicode.IsDigit(rune(name[0])) || strings.ContainsFunc(name, func(r rune) bool { return !isAlnum(r) && r != '_' }) {
		return fmt.Errorf("%q is not a variable name; use letters, digits and _, and no digit first", name)
	}
	return nil
}

// checkText refuses what exec, D-Bus or JSON could not carry unchanged. The
// text may be a secret, so the error does not quote it.
func checkText(text string) error {
	if !utf8.ValidString(text) || strings.ContainsRune(text, 0) {
		return errors.New("holds a NUL byte or invalid UTF-8, which cannot reach the program unchanged; encode the value or put it in a file")
	}
	return nil
}

func checkPath(path string) error {
	if !filepath.IsAbs(path) {
		return fmt.Errorf("%q is not an absolute path; a daemon does not share its caller's directory, so give the whole path", path)
	}
	return checkText(path)
}

func (s Spec) checkCommand(argv []string) error {
	line := strings.Join(argv, " ")
	switch {
	case len(argv) == 0 || argv[0] == "":
		return errors.New("is empty; name the program to run")
	case s.Port == Port{} && strings.Contains(line, "{port}"):
		return errors.New(`uses {port} but there is no port; add port = "auto"`)
	}
	return checkText(line)
}
