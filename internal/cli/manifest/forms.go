package manifest

import (
	"cmp"
	"fmt"
	"math"
	"net/netip"
	"slices"
	"strings"
	"syscall"
	"time"
	"unicode"

	"github.com/toolctl-dev/toolctl"
)

// form is a kind of value. Its name selects its definition in
// testdata/schema-base.json and its type in nix/home-manager/forms.nix.
type form[T any] struct {
	name string
	read func(value) T
}

var (
	asBoolean         = form[bool]{"boolean", value.boolean}
	asLine            = form[string]{"line", value.text}
	asWord            = form[string]{"word", value.word}
	asRequestPath     = form[string]{"requestPath", value.text}
	asPath            = form[string]{"path", value.path}
	asLocation        = form[string]{"location", value.path} // in Nix, never copied to the store
	asPaths           = form[[]string]{"paths", value.paths}
	asSecretPaths     = form[[]string]{"locations", value.paths}
	asVariables       = form[[]string]{"variables", value.texts}
	asCommand         = form[[]string]{"command", value.command}
	asNeeds           = form[[]toolctl.Need]{"names", value.needs}
	asCount           = form[int]{"count", func(v value) int { return v.count(1) }}
	asLimit           = form[uint64]{"count", func(v value) uint64 { return uint64(v.count(1)) }}
	asKeep            = form[int]{"keep", func(v value) int { return cmp.Or(v.count(0), -1) }} // a Spec's zero selects the default
	asRetries         = form[toolctl.Retries]{"retries", value.retries}
	asDuration        = form[time.Duration]{"duration", parsed(parseDuration, "a duration")}
	asDurationOrNever = form[time.Duration]{"durationOrNever", value.durationOrNever}
	asSize            = form[int64]{"size", parsed(parseSize, "a size")}
	asCores           = form[float64]{"cores", parsed(parseCPU, "a number of cores")}
	asPort            = form[toolctl.Port]{"port", parsed(ParsePort, "a port")}
	asSignal          = form[syscall.Signal]{"signal", parsed(parseSignal, "a signal")}
	asEnv             = form[map[string]string]{"env", tableOf(value.scalar)}
	asSockets         = form[map[string]toolctl.Address]{"sockets", tableOf(value.address)}
	asSection         = form[map[string][]string]{"section", tableOf(value.directive)}
	asPlist           = form[map[string]any]{"plist", tableOf(value.plist)}
)

// parsed reads a number or text through parse.
func parsed[T any](parse func(string) (T, error), want string) func(value) T {
	return func(v value) T {
		result, err := parse(v.numeral(want))
		v.check(err)
		return result
	}
}

// tableOf reads a table whose keys the user chooses. An empty one gives nil, as
// an absent one does.
func tableOf[T any](read func(value) T) func(value) map[string]T {
	return func(v value) (all map[string]T) {
		for name, entry := range v.entries() {
			if all == nil {
				all = map[string]T{}
			}
			all[name] = read(entry)
		}
		return all
	}
}

func (v value) durationOrNever() time.Duration {
	if v.raw == "never" {
		return 0
	}
	return asDuration.read(v)
}

func (v value) retries() toolctl.Retries {
	if _, isNumber := v.raw.(int64); isNumber {
		return cmp.Or(toolctl.Retries(v.count(0)), toolctl.RetriesNone)
	} else if v.raw != "forever" {
		v.wrongType(`a whole number or "forever"`)
	}
	return toolctl.RetriesForever
}

func shell(script string) []string { return []string{"/bin/sh", "-c", script} }

func (v value) command() []string {
	argv := v.texts()
	if len(argv) == 0 || strings.TrimSpace(argv[0]) == "" {
		v.fail("is empty", "name the program to run")
		return nil
	}
	_, isScript := v.raw.(string)
	switch _, inRuntimeDir := cutRuntimeDir(argv[0]); {
	case isScript:
		return shell(argv[0])
	case strings.HasPrefix(argv[0], "~/") || inRuntimeDir:
		argv[0] = v.resolve(argv[0])
	case strings.Contains(argv[0], "$"):
		v.warn(fmt.Sprintf("the $ in %q is not expanded", argv[0]), "write the command as one string, which a shell runs")
	}
	return argv
}

func (v value) address() toolctl.Address {
	v.example = `8080, "127.0.0.1:8080" or "./api.sock"`
	text := v.numeral("an address")
	_, notIP := netip.ParseAddr(text)
	switch {
	case strings.HasPrefix(text, "udp://"):
		return toolctl.Address(text)
	case strings.HasPrefix(text, "udp:"):
		v.fail(fmt.Sprintf("%q is not an address", text), `write a UDP address as "udp://127.0.0.1:8125"`)
	case strings.Contains(text, "://") || strings.HasPrefix(text, "unix:"):
		v.fail(fmt.Sprintf("%q has a scheme", text), `write only the address, such as "127.0.0.1:8080" or "./api.sock"; only UDP has a scheme, "udp://"`)
	case strings.HasPrefix(text, "@"):
		v.fail(fmt.Sprintf("%q is an abstract socket, which every user could reach", text), "give a path")
	case strings.Contains(text, "/"):
		if host, protocol, _ := strings.Cut(text, "/"); slices.Contains([]string{"udp", "tcp"}, strings.ToLower(protocol)) && host != "" && unicode.IsDigit(rune(host[len(host)-1])) {
			v.warn(fmt.Sprintf("%q is taken as the path of a Unix socket", text), `for TCP write "127.0.0.1:8125", and for UDP "udp://127.0.0.1:8125"`)
		}
		return toolctl.Address(v.resolve(text))
	case strings.Contains(text, ":"), notIP == nil, text == "localhost", text == "auto", strings.Trim(text, "0123456789.-, ") == "":
		return toolctl.Address(text) // meant as TCP; Validate checks it
	}
	return toolctl.Address(v.resolve(text))
}

func (v value) needs() (needs []toolctl.Need) {
	for _, name := range v.texts() {
		if need := (toolctl.Need{Name: name, Project: v.doc.project}); !slices.Contains(needs, need) {
			needs = append(needs, need)
		}
	}
	return needs
}

func (v value) directive() []string {
	if _, ok := v.raw.([]any); ok {
		v.example = `["a", "b"]`
		return v.texts()
	}
	return []string{v.scalar()}
}

// plist reads any value that both a plist and JSON can hold.
func (v value) plist() any {
	switch raw := v.raw.(type) {
	case map[string]any:
		table := map[string]any{}
		for name, entry := range v.entries() {
			table[name] = entry.plist()
		}
		return table
	case []any, []map[string]any:
		array := []any{}
		for _, item := range v.items() {
			array = append(array, item.plist())
		}
		return array
	case time.Time:
		v.fail("is a date or time, which launchd does not accept", "put the value in quotes")
	case float64:
		if math.IsNaN(raw) || math.IsInf(raw, 0) {
			v.fail("is not a finite number", "give one, or leave it out")
		}
	}
	return v.raw
}
