package manifest

import (
	"fmt"
	"math"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"github.com/toolctl-dev/toolctl"
)

func TestParsePort(t *testing.T) {
	for text, want := range map[string]string{"1": "{1 1}", "65535": "{65535 65535}", "AUTO": "{20000 32767}", " 80 - 90 ": "{80 90}"} {
		if got, err := ParsePort(text); err != nil || fmt.Sprint(got) != want {
			t.Errorf("%q: got %v, %v; want %s", text, got, err, want)
		}
	}
	for _, text := range []string{"", "0", "-1", "80-", "0-80", "65536", "90-80", "1-2-3", "http", "0x50"} {
		if got, err := ParsePort(text); err == nil {
			t.Errorf("%q: got %v, want an error", text, got)
		}
	}
}

func TestParseReady(t *testing.T) {
	t.Setenv("HOME", "/h")
	for text, want := range map[string]string{
		"notify":         "{notify  []}",
		"port":           "{port  []}",
		"started":        "{started  []}",
		"/":              "{http / []}",
		"/up?a=b:c":      "{http /up?a=b:c []}",
		"http:/up":       "{http /up []}",
		"http=/up":       "{http /up []}",
		"socket:a.sock":  "{socket /d/a.sock []}",
		"socket=~/a":     "{socket /h/a []}",
		"log:port=\\d+:": "{log port=\\d+: []}",
		"command:a=1 b":  "{command  [/bin/sh -c a=1 b]}",
	} {
		if got, err := ParseReady(text, "/d"); err != nil || fmt.Sprint(got) != want {
			t.Errorf("%q: got %v, %v; want %s", text, got, err, want)
		}
	}
	for text, want := range map[string]string{
		"":                      "use notify, port",
		"port:80":               "use notify, port",
		"log:":                  "log:REGEXP",
		"socket":                "socket:PATH",
		"command: ":             "command:SCRIPT",
		"http":                  "http:/health",
		"http://localhost:80/x": "http:/health",
		"notfiy":                `did you mean "notify"?`,
		"cmd:true":              `did you mean "command:true"?`,
	} {
		if _, err := ParseReady(text, "/d"); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("%q: got %v, want %s", text, err, want)
		}
	}
}

func TestSuggest(t *testing.T) {
	candidates := []string{"web", "worker", "db", "x", "postgres", "start", "status"}
	for word, want := range map[string]string{
		"wbe": "web", "WEB": "web", "wroker": "worker", "bd": "db", "postgresql": "postgres", "post": "postgres",
		"stats": "status", "": "", "y": "", "mail": "", "api": "",
	} {
		if got := Suggest(word, candidates); got != want {
			t.Errorf("%q: got %q, want %q", word, got, want)
		}
	}
}

func FuzzValues(f *testing.F) {
	for _, seed := range []string{"80-90", "socket:~/a", "log=x", "1h 30m", "1.5GiB", "50%", "sigterm", "é"} {
		f.Add(seed)
	}
	f.Fuzz(func(t *testing.T, text string) {
		if port, err := ParsePort(text); err == nil && (port.Min < 1 || port.Min > port.Max || port.Max > 65535) {
			t.Errorf("port %v", port)
		}
		if probe, err := ParseReady(text, "/d"); err == nil && (probe.Kind == "" || probe.Kind == "socket" && !filepath.IsAbs(probe.Target)) {
			t.Errorf("probe %v", probe)
		}
		if d, err := parseDuration(text); err == nil && d <= 0 {
			t.Errorf("duration %v", d)
		}
		if size, err := parseSize(text); err == nil && size <= 0 {
			t.Errorf("size %v", size)
		}
		if cores, err := parseCPU(text); err == nil && (cores < 0 || math.IsNaN(cores) || math.IsInf(cores, 0)) {
			t.Errorf("cpu %v", cores)
		}
		if sig, err := parseSignal(text); err == nil && sig <= 0 {
			t.Errorf("signal %d", sig)
		}
		if keys := namesIn(keysOf(&toolctl.Spec{}), ""); !slices.Contains(append(keys, ""), suggestWord(text, keys)) {
			t.Errorf("suggested %q", suggestWord(text, keys))
		}
	})
}
