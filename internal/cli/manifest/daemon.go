package manifest

import (
	"errors"
	"fmt"
	"math"
	"net/netip"
	"slices"
	"strings"
	"time"

	"github.com/toolctl-dev/toolctl"
)

// The keys of each table, for messages.
const (
	daemonKeys = "command description dir env env_file pass_env port sockets autostart activation ready health " +
		"watchdog restart idle on_stale watch key needs start_timeout stop_timeout stop_signal reload_signal " +
		"limits log native systemd launchd"
	readyKeys   = "http socket log command"
	healthKeys  = "http socket command port every timeout failures"
	keyKeys     = "value"
	limitsKeys  = "memory cpu open_files"
	logKeys     = "max_size keep"
	systemdKeys = "Unit Service Socket Install"
)

// daemons returns the document's daemons in the order declared. Their needs
// have names but no scope yet.
func (d *document) daemons() ([]Daemon, error) {
	root, keys, err := d.parse()
	if err != nil {
		return nil, err
	}
	var tables value
	for name, v := range root.entries("") {
		if tables = v; name != "daemon" {
			v.unknownAtTop()
		} else if _, ok := v.raw.(map[string]any); !ok {
			v.fail("is "+v.kind()+", not a table", "start each daemon with [daemon.NAME]")
		}
	}
	unread, _ := tables.raw.(map[string]any)
	daemons := make([]Daemon, 0, len(unread))
	for _, key := range keys {
		if len(key) < 2 || d.err != nil {
			continue
		}
		if raw, ok := unread[key[1]]; ok {
			daemons = append(daemons, Daemon{Spec: tables.child(key[1], raw).spec(), File: d.file})
			delete(unread, key[1])
		}
	}
	if d.err != nil {
		return nil, d.err
	}
	return daemons, nil
}

func (v value) spec() toolctl.Spec {
	spec := toolctl.Spec{App: app, Name: v.name(), Project: v.doc.project}
	if _, ok := v.raw.(map[string]any); !ok {
		v.fail("is "+v.kind()+", not a table", "start each daemon with [daemon.NAME], and put its keys below")
	}
	for _, setting := range v.entries("") {
		setting.applyTo(&spec)
	}
	if spec.Command == nil {
		v.fail("has no command", `add one, such as command = ["./server", "--verbose"]`)
	}
	if specErr, ok := errors.AsType[*toolctl.SpecError](spec.Validate()); ok && v.doc.err == nil {
		if specErr.Key != "name" {
			v.key = append(slices.Clip(v.key), strings.SplitN(specErr.Key, ".", 2)...)
		}
		v.check(specErr.Err)
		v.doc.err.Err = specErr
	}
	return spec
}

func (v value) applyTo(spec *toolctl.Spec) {
	switch v.name() {
	case "command":
		spec.Command = v.command()
	case "description":
		spec.Description = v.text(`"Web server"`)
	case "dir":
		spec.Dir = v.path(`"./backend"`)
	case "env":
		spec.Env = tableOf(v, `{ NAME = "value" }`, value.scalar)
	case "env_file":
		spec.EnvFiles = v.paths(`[".env"]`)
	case "pass_env":
		spec.PassEnv = v.texts(`["SSH_AUTH_SOCK"]`)
	case "port":
		spec.Port = parsed(v, ParsePort, "a port", `8080, "auto" or "20000-20999"`)
	case "sockets":
		spec.Sockets = tableOf(v, `{ http = "127.0.0.1:8080" }`, value.address)
	case "autostart":
		spec.Autostart = choice(v, toolctl.AutostartSocket, toolctl.AutostartLogin)
	case "activation":
		spec.Activation = choice(v, toolctl.ActivationFDs, toolctl.ActivationProxy)
	case "ready":
		spec.Ready = v.ready()
	case "health":
		spec.Health = v.health()
	case "watchdog":
		spec.Watchdog = v.duration()
	case "restart":
		spec.Restart = choice(v, toolctl.RestartOnFailure, toolctl.RestartAlways, toolctl.RestartNever)
	case "idle":
		if v.raw != "never" {
			spec.Idle = v.duration()
		}
	case "on_stale":
		spec.OnStale = choice(v, toolctl.StaleRestart, toolctl.StaleWhenIdle, toolctl.StaleReport)
	case "watch":
		spec.Watch = v.paths(`["config.yaml", "src/**/*.py"]`)
	case "key":
		spec.Key = v.staleKey()
	case "needs":
		spec.Needs = v.needs()
	case "start_timeout":
		spec.StartTimeout = v.duration()
	case "stop_timeout":
		spec.StopTimeout = v.duration()
	case "stop_signal":
		spec.StopSignal = parsed(v, parseSignal, "a signal", `"TERM"`)
	case "reload_signal":
		spec.ReloadSignal = parsed(v, parseSignal, "a signal", `"TERM"`)
	case "limits":
		spec.Limits = v.limits()
	case "log":
		spec.Log = v.log()
	case "native":
		spec.Native = v.boolean()
	case "systemd":
		spec.Systemd = tableOf(v, `{ Service = { Nice = 5 } }`, value.section)
	case "launchd":
		spec.Launchd = tableOf(v, `{ ProcessType = "Background" }`, value.plist)
	default:
		v.unknown(daemonKeys)
	}
}

// tableOf reads a table whose keys the user chooses. An empty one gives nil, as
// an absent one does.
func tableOf[T any](v value, example string, read func(value) T) map[string]T {
	var table map[string]T
	for name, entry := range v.entries(example) {
		if table == nil {
			table = map[string]T{}
		}
		table[name] = read(entry)
	}
	return table
}

func shell(script string) []string { return []string{"/bin/sh", "-c", script} }

func (v value) command() []string {
	argv := v.texts(`["sleep", "60"]`)
	_, isScript := v.raw.(string)
	switch {
	case len(argv) == 0 || strings.TrimSpace(argv[0]) == "":
		v.fail("is empty", "name the program to run")
	case isScript:
		return shell(argv[0])
	case strings.HasPrefix(argv[0], "~/"):
		argv[0] = v.resolve(argv[0])
	}
	return argv
}

func (v value) address() toolctl.Address {
	text := v.numeral("an address", `8080, "127.0.0.1:8080" or "./api.sock"`)
	_, notIP := netip.ParseAddr(text)
	switch {
	case strings.Contains(text, "://") || strings.HasPrefix(text, "unix:"):
		v.fail(fmt.Sprintf("%q has a scheme", text), `write only the address, such as "127.0.0.1:8080" or "./api.sock"`)
	case strings.HasPrefix(text, "@"):
		v.fail(fmt.Sprintf("%q is an abstract socket, which every user could reach", text), "give a path")
	case strings.Contains(text, "/"):
		return toolctl.Address(v.resolve(text))
	case strings.Contains(text, ":"), notIP == nil, text == "localhost", text == "auto", strings.Trim(text, "0123456789.-, ") == "":
		return toolctl.Address(text) // meant as TCP, rightly or not: Validate judges it
	}
	return toolctl.Address(v.resolve(text))
}

func (v value) ready() toolctl.Probe {
	var probe toolctl.Probe
	if _, ok := v.raw.(map[string]any); !ok {
		if word, _ := v.raw.(string); strings.HasPrefix(word, "/") || strings.HasPrefix(word, "http") {
			v.fail(fmt.Sprintf("%q is not known", word), `write an HTTP probe like ready = { http = "/health" }`)
		}
		return toolctl.Probe{Kind: choice(v, toolctl.ProbeNotify, toolctl.ProbePort, toolctl.ProbeStarted)}
	}
	for name, entry := range v.entries("") {
		switch name {
		case "http", "socket", "log", "command":
			entry.setProbe(&probe)
		default:
			entry.unknown(readyKeys)
		}
	}
	if probe.Kind == "" {
		v.fail("names no probe", "add "+alternatives(strings.Fields(readyKeys)))
	}
	return probe
}

func (v value) health() toolctl.Health {
	var health toolctl.Health
	for name, entry := range v.entries(`{ http = "/health", every = "5s" }`) {
		switch name {
		case "http", "socket", "command", "port":
			entry.setProbe(&health.Probe)
		case "every":
			health.Every = entry.duration()
		case "timeout":
			health.Timeout = entry.duration()
		case "failures":
			health.Failures = entry.count(1, "3")
		default:
			entry.unknown(healthKeys)
		}
	}
	if health.Probe.Kind == "" {
		v.fail("names no probe", "add http, socket, command or port = true")
	}
	return health
}

// setProbe reads the probe that the value's key names.
func (v value) setProbe(probe *toolctl.Probe) {
	kind := toolctl.ProbeKind(v.name())
	if kind == toolctl.ProbePort && !v.boolean() {
		return
	}
	if probe.Kind != "" {
		v.fail("is a second probe beside "+string(probe.Kind), "keep one of them")
	}
	switch probe.Kind = kind; kind {
	case toolctl.ProbeHTTP:
		probe.Target = v.text(`"/health"`)
	case toolctl.ProbeSocket:
		probe.Target = v.path(`"./api.sock"`)
	case toolctl.ProbeLog:
		if probe.Target = v.text(`"listening on"`); probe.Target == "" {
			v.fail("is empty", "give a regexp that matches the line")
		}
	case toolctl.ProbeCommand:
		probe.Command = v.command()
	}
}

func (v value) staleKey() toolctl.Key {
	if _, ok := v.raw.(map[string]any); !ok {
		if word, ok := v.raw.(string); ok && Suggest(word, []string{"closure", "entry"}) == "" {
			v.fail(fmt.Sprintf("%q is not known", word), fmt.Sprintf(`use "closure", "entry" or { value = %q }`, word))
		}
		return toolctl.Key{Entry: choice(v, "closure", "entry") == "entry"}
	}
	var key toolctl.Key
	for name, entry := range v.entries("") {
		if name != "value" {
			entry.unknown(keyKeys)
		}
		key.Value = entry.text(`"v1"`)
	}
	if key.Value == "" {
		v.fail("has no value", `write it like key = { value = "v1" }`)
	}
	return key
}

func (v value) needs() []toolctl.Need {
	var needs []toolctl.Need
	seen := map[string]bool{}
	for _, name := range v.texts(`["db"]`) {
		if !seen[name] {
			seen[name] = true
			needs = append(needs, toolctl.Need{Name: name, Project: v.doc.project})
		}
	}
	return needs
}

func (v value) limits() toolctl.Limits {
	var limits toolctl.Limits
	for name, entry := range v.entries(`{ memory = "512MiB", cpu = 0.5 }`) {
		switch name {
		case "memory":
			limits.Memory = entry.size()
		case "cpu":
			limits.CPU = parsed(entry, parseCPU, "a number of cores", `0.5 or "50%"`)
		case "open_files":
			limits.OpenFiles = uint64(entry.count(1, "4096"))
		default:
			entry.unknown(limitsKeys)
		}
	}
	return limits
}

func (v value) log() toolctl.Log {
	var log toolctl.Log
	for name, entry := range v.entries(`{ max_size = "10MB", keep = 3 }`) {
		switch name {
		case "max_size":
			log.MaxSize = entry.size()
		case "keep":
			if log.Keep = entry.count(0, "3"); log.Keep == 0 {
				log.Keep = -1 // a Spec's zero selects the default
			}
		default:
			entry.unknown(logKeys)
		}
	}
	return log
}

// section reads the extra directives of one section of a unit.
func (v value) section() map[string][]string {
	if _, ok := v.raw.(map[string]any); !ok {
		v.fail("is not in a section", "write it like systemd.Service."+dotted([]string{v.name()})+" = ...")
	} else if !slices.Contains(strings.Fields(systemdKeys), v.name()) {
		v.unknown(systemdKeys)
	}
	return tableOf(v, "", func(directive value) []string {
		if _, ok := directive.raw.([]any); ok {
			return directive.texts(`["a", "b"]`)
		}
		return []string{directive.scalar()}
	})
}

// plist reads any value that both a plist and JSON can hold.
func (v value) plist() any {
	switch raw := v.raw.(type) {
	case map[string]any:
		table := map[string]any{}
		for name, entry := range v.entries("") {
			table[name] = entry.plist()
		}
		return table
	case []map[string]any:
		array := make([]any, len(raw))
		for i, table := range raw {
			array[i] = value{v.doc, v.key, table}.plist()
		}
		return array
	case []any:
		array := make([]any, len(raw))
		for i, item := range v.items() {
			array[i] = item.plist()
		}
		return array
	case time.Time:
		v.fail("is a date or time, which launchd has no use for", "put the value in quotes")
	case float64:
		if math.IsNaN(raw) || math.IsInf(raw, 0) {
			v.fail("is not a finite number", "give one, or leave it out")
		}
	}
	return v.raw
}
