package logfile

import (
	"io"
	"strings"
	"testing"
)

func matches(t *testing.T, pattern string, writes ...string) bool {
	t.Helper()
	m, err := NewMatcher(pattern)
	must(t, err)
	for _, output := range writes {
		if n, err := io.WriteString(m, output); n != len(output) || err != nil {
			t.Fatalf("Write = %d, %v", n, err)
		}
		if len(m.line) > matchWindow {
			t.Fatalf("it holds %d bytes", len(m.line))
		}
	}
	select {
	case <-m.Matched():
		return true
	default:
		return false
	}
}

func TestMatcher(t *testing.T) {
	for _, c := range []struct {
		name, pattern string
		writes        []string
		want          bool
	}{
		{"line", "^ready$", []string{"loading\nready\nmore\n", "ready\n"}, true},
		{"none", "^ready$", []string{"not ready\n"}, false},
		{"unfinished", "ready> ", []string{"rea", "dy> "}, true},
		{"two lines", `a\sb`, []string{"a\nb\n"}, false},
		{"CRLF", "^ready$", []string{"ready\r\n"}, true},
		{"colour", "^on port 80$", []string{"\x1b[1;32mon\x1b(B\x1b[m port \x1b[", "3", "3m80\x1b[0m\n"}, true},
		{"link", "^at here now$", []string{"at \x1b]8;;file:///\x1b\\here\x1b]8;;\a now\n"}, true},
		{"broken escape", "^ready", []string{"\x1b]binary\nready"}, true},
		{"across windows", "ready", []string{strings.Repeat("x", 3*matchWindow-2) + "ready" + strings.Repeat("x", 3*matchWindow)}, true},
	} {
		if got := matches(t, c.pattern, c.writes...); got != c.want {
			t.Errorf("%s: matched = %v", c.name, got)
		}
	}
	if _, err := NewMatcher("("); err == nil {
		t.Error("a bad pattern was taken")
	}
}

func FuzzMatcher(f *testing.F) {
	f.Add("\x1b[", uint(1))
	f.Add("\x1b]\x00\xff", uint(7))
	f.Fuzz(func(t *testing.T, noise string, cut uint) {
		output := noise + "\nre\x1b[1mady\n"
		cut %= uint(len(output))
		if !matches(t, "^ready$", output[:cut], output[cut:]) {
			t.Errorf("no match in %q, cut at %d", output, cut)
		}
	})
}
