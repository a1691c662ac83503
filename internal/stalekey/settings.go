package stalekey

import (
	"cmp"
	"encoding/json"
	"maps"
	"path/filepath"
	"slices"
	"strconv"
	"strings"

	"github.com/toolctl-dev/toolctl"
)

// arguments returns a part for each word of the command. The programs are the
// words that other parts already cover.
func (h *hasher) arguments(spec toolctl.Spec, programs []string) []Part {
	var parts []Part
	for i, arg := range spec.Command {
		switch {
		case i == 0 && spec.Key.Value != "":
			continue
		case i == 0 && spec.Native:
			// Two copies of one tool share a daemon. Any other program may
			// depend on its path, as the python of a virtualenv does.
			arg = filepath.Base(arg)
		}
		// A program's package must not count again, and in full: it may be a
		// profile, or be limited by Key.Entry.
		programs = slices.DeleteFunc(programs, func(word string) bool {
			_, rest, inStore := h.store.split(word)
			if !inStore || !strings.Contains(spec.Command[i], word) {
				return false
			}
			arg = strings.Replace(arg, word, "\x00"+rest, 1)
			return true
		})
		parts = append(parts, h.textPart(Part{Kind: KindArgument, Name: strconv.Itoa(i), Label: optionOf(spec.Command, i)}, arg))
	}
	return parts
}

// optionOf returns the long option that argument i is or follows. Unlike the
// rest of an argument, it is safe to print.
func optionOf(argv []string, i int) string {
	option, _, _ := strings.Cut(argv[i], "=")
	if i > 0 && !strings.HasPrefix(option, "-") {
		option = argv[i-1]
	}
	name, long := strings.CutPrefix(option, "--")
	if !long || name == "" || strings.ContainsFunc(name, func(r rune) bool { return r != '-' && (r < 'a' || r > 'z') }) {
		return ""
	}
	return option
}

func (h *hasher) variables(env map[string]string) []Part {
	var parts []Part
	for _, name := range slices.Sorted(maps.Keys(env)) {
		if isExpansion(name) {
			continue
		}
		p := h.textPart(Part{Kind: KindVariable, Name: name}, env[name])
		if value, ok := env["${"+name+"}"]; ok {
			expanded := h.textPart(Part{}, value)
			p.Expanded = cmp.Or(expanded.Masked, expanded.Sum)
		}
		parts = append(parts, p)
	}
	return parts
}

// settings returns a part for each setting that a daemon, its keeper or its
// unit reads once, at the launch.
func (h *hasher) settings(s toolctl.Spec) []Part {
	var parts []Part
	sockets := map[string]string{}
	for name, address := range s.Sockets {
		sockets[name] = address.Canonical()
	}
	for _, setting := range []struct {
		name  string
		value any // anything that JSON can encode
	}{
		{"native", s.Native},
		{"dir", filepath.Clean(s.Dir)},
		{"pass_env", slices.Compact(slices.Sorted(slices.Values(s.PassEnv)))},
		{"session_env", slices.Compact(slices.Sorted(slices.Values(s.SessionEnv)))},
		{"port", s.Port},
		{"sockets", sockets},
		{"activation", s.Activation},
		{"ready", s.Ready},
		{"health", s.Health},
		{"watchdog", s.Watchdog},
		{"restart", s.Restart},
		{"retries", s.Retries},
		{"stdin", s.Stdin == toolctl.StdinOpen},
		{"stop_mode", s.StopMode == toolctl.StopMain},
		{"idle", s.Idle},
		{"start_timeout", s.StartTimeout},
		{"stop_timeout", s.StopTimeout},
		{"stop_signal", s.StopSignal},
		{"reload_signal", s.ReloadSignal},
		{"limits", s.Limits},
		{"log", s.Log},
		{"systemd", s.Systemd},
		{"launchd", s.Launchd},
		{"on_stale", s.OnStale == toolctl.StaleAtOnce}, // the daemon keeps its watcher running
		{"ignore", slices.Compact(slices.Sorted(slices.Values(s.Ignore)))},
	} {
		p := Part{Kind: KindSetting, Name: setting.name}
		value, err := json.Marshal(setting.value)
		if err != nil {
			p.Error = err.Error()
			parts = append(parts, p)
			continue
		}
		// An unset setting has no part, so that adding one to Spec leaves the
		// keys of running daemons as they are.
		if !slices.Contains([]string{"null", "{}", "[]", `""`, "false", "0"}, string(value)) {
			parts = append(parts, h.textPart(p, string(value)))
		}
	}
	return parts
}
