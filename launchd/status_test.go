package launchd

import (
	"slices"
	"strings"
	"testing"
	"time"
)

// printed writes a job as launchctl does, from lines that are indented with '>'.
func printed(lines ...string) string {
	var out strings.Builder
	for _, line := range lines {
		entry := strings.TrimLeft(line, ">")
		out.WriteString(strings.Repeat("\t", 1+len(line)-len(entry)) + entry + "\n")
	}
	return "gui/7/a.b = {\n" + out.String() + "}\n"
}

var statusCases = []struct {
	name, output string
	want         Status
}{
	{"running after a failure",
		printed("path = /p/a b = c.plist", "state = running", "domain = gui/7", "exit timeout = 15", "runs = 2", "pid = 91", "last exit code = 3"),
		Status{Path: "/p/a b = c.plist", State: "running", PID: 91, Runs: 2, ExitTimeout: 15 * time.Second, Exit: "exited with status 3", Failed: true}},
	{"never ran", printed("state = not running", "runs = 0", "last exit code = (never exited)"), Status{State: "not running"}},
	{"nested keys are not the job's",
		printed("state = not running", "last exit code = 0", "resource coalition = {", ">state = active", ">pid = 5", "}"),
		Status{State: "not running", Exit: "exited with status 0"}},
	{"a signal wins over a code",
		printed("state = spawn scheduled", "last terminating signal = Terminated: 15", "last exit code = 0"),
		Status{State: "spawn scheduled", Exit: "was killed by SIGTERM", Failed: true}},
	{"spawn failed",
		printed("state = spawn scheduled", "last exit code = 78: EX_CONFIG", "job state = spawn failed"),
		Status{State: "spawn scheduled", Exit: "exited with status 78", Failed: true, SpawnFailed: true}},
	{"penalty box", printed("state = x", "properties = runatload | penalty box"), Status{State: "x", SpawnFailed: true}},
	{"old penalty box", printed("state = x", "properties = {", ">penalty box = 1", "}"), Status{State: "x", SpawnFailed: true}},
	{"old, no penalty box", printed("state = x", "properties = {", ">penalty box = 0", "}"), Status{State: "x"}},
	{"only the job's own environment",
		printed("state = running", "default environment = {", ">PATH => /bin", "}", "environment = {", ">A => x = {", ">B => c => d", "}"),
		Status{State: "running", env: "\nB => c => d\nA => x = {"}},
	{"sockets",
		printed("path = /p", "state = not running", "sockets = {", `>"rpc" = {`, ">>path = /s", ">>sockets = {", ">>>9 (no bytes to read)", ">>}", ">}",
			`>"web" = {`, ">>service name = 80", ">}", "}"),
		Status{Path: "/p", State: "not running", Listening: true, socketPaths: "\n/s"}},
	{"an argument imitates fields",
		printed("path = /p", "state = not running", "arguments = {", ">x", "}", "path = /q", "state = running", "pid = 1", "}", "domain = gui/7", "runs = 1"),
		Status{Path: "/p", State: "not running", Runs: 1}},
}

func TestParseStatus(t *testing.T) {
	for _, c := range statusCases {
		if got, err := parseStatus(c.output); err != nil || got != c.want {
			t.Errorf("%s:\n got %+v, %v\nwant %+v", c.name, got, err, c.want)
		}
	}
	if got, err := parseStatus(printed("coalition = {", ">state = active", "}")); err == nil {
		t.Errorf("output without a state gave %+v", got)
	}
}

func TestStatusAccessors(t *testing.T) {
	s := Status{env: "\nAB => c => d\nB => x", socketPaths: "\n/a b\n/c"}
	if s.Getenv("AB") != "c => d" || s.Getenv("B") != "x" || s.Getenv("A") != "" {
		t.Errorf("got %q, %q and %q", s.Getenv("AB"), s.Getenv("B"), s.Getenv("A"))
	}
	if !slices.Equal(s.SocketPaths(), []string{"/a b", "/c"}) || len(Status{}.SocketPaths()) != 0 {
		t.Errorf("got %q", s.SocketPaths())
	}
}

func TestParseDisabled(t *testing.T) {
	output := printed("disabled services = {", `>"a" => disabled`, `>"a.b" => enabled`, `>"c" => true`, `>"d" => false`, "}", "others = {", `>"e" => true`, "}")
	for label, want := range map[string]bool{"a": true, "a.b": false, "c": true, "d": false, "e": false, "f": false} {
		if got := parseDisabled(output, label); got != want {
			t.Errorf("%s: got %v", label, got)
		}
	}
}

func FuzzParseStatus(f *testing.F) {
	for _, c := range statusCases {
		f.Add(c.output)
	}
	f.Fuzz(func(t *testing.T, output string) {
		parseDisabled(output, "a")
		got, err := parseStatus(output)
		if err == nil && (got.State == "" || got.PID < 0 || got.Runs < 0 || got.ExitTimeout < 0) {
			t.Errorf("accepted %+v", got)
		}
		// As an argument, no text can give an idle job a process.
		idle := "a = {\n\tstate = not running\n\targuments = {\n\t\t" + output + "\n\t}\n\tdomain = gui/7\n\truns = 0\n}\n"
		if got, err := parseStatus(idle); err != nil || got.State != "not running" || got.PID != 0 {
			t.Errorf("idle job read as %+v, %v", got, err)
		}
	})
}
