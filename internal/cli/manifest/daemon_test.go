package manifest

import (
	"errors"
	"fmt"
	"os"
	"reflect"
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/toolctl-dev/toolctl"
	"github.com/toolctl-dev/toolctl/internal/sys/textfile"
)

// parseText loads text as the manifest of the project /p.
func parseText(text string) (*Set, error) {
	doc := &document{file: "/p/toolctl.toml", project: "/p", text: text}
	doc.read()
	return join([]*document{doc}, "/p", doc.file)
}

func everyKey(t testing.TB) string {
	t.Helper()
	data, err := os.ReadFile("testdata/every-key.toml")
	if err != nil {
		t.Fatal(err)
	}
	return string(data)
}

func TestEveryKey(t *testing.T) {
	t.Setenv("HOME", "/home/me")
	set, err := parseText(everyKey(t))
	if err != nil {
		t.Fatal(err)
	}
	want := []Daemon{{File: "/p/toolctl.toml", Spec: toolctl.Spec{
		App: "toolctl", Name: "web", Project: "/p", Description: "Café server",
		Command:  []string{"./serve", "--port", "{port}", "$HOME", ""},
		Dir:      "/p/site",
		Env:      map[string]string{"MODE": "dev", "WORKERS": "4", "DEBUG": "true", "VERSION": "1.10"},
		EnvFiles: []string{"/p/.env", "/home/me/secrets.env"},
		Exports:  map[string]string{"URL": "http://127.0.0.1:{port}"},
		PassEnv:  []string{"SSH_AUTH_SOCK"},
		Port:     toolctl.Port{Min: 20000, Max: 20999},
		Sockets:  map[string]toolctl.Address{"http": "8080"},
		Ready:    toolctl.Probe{Kind: toolctl.ProbeHTTP, Target: "/"},
		Health:   toolctl.Health{Probe: toolctl.Probe{Kind: toolctl.ProbePort}, Every: 2 * time.Second, Timeout: 500 * time.Millisecond, Failures: 5},
		Watch:    []string{"/p/config.yaml", "/p/src/**/*.py"},
		Key:      toolctl.Key{Value: "v1"},
		Needs:    []toolctl.Need{{Name: "db", Project: "/p"}},
		Limits:   toolctl.Limits{Memory: 512 << 20, CPU: 0.5, OpenFiles: 4096},
		Log:      toolctl.Log{MaxSize: 20_000_000, Keep: -1},

		Autostart: toolctl.AutostartLogin, Activation: toolctl.ActivationProxy, Restart: toolctl.RestartAlways, OnStale: toolctl.StaleWhenIdle,
		Watchdog: time.Minute, Idle: 90 * time.Minute, StartTimeout: 45 * time.Second, StopTimeout: 2 * time.Minute,
		StopSignal: syscall.SIGINT, ReloadSignal: syscall.SIGUSR1,

		Systemd: map[string]map[string][]string{"Service": {"Nice": {"5"}, "PrivateTmp": {"true"}, "ExecStartPre": {"/bin/true", "/bin/echo %h"}}},
		Launchd: map[string]any{"Nice": int64(5), "KeepAlive": map[string]any{"Crashed": true}, "StartCalendarInterval": []any{map[string]any{"Hour": int64(3)}}},
	}}, {File: "/p/toolctl.toml", Spec: toolctl.Spec{
		App: "toolctl", Name: "db", Project: "/p", Native: true, Command: []string{"/bin/sh", "-c", "cd data\nexec ./db"},
	}}, {File: "/p/toolctl.toml", Spec: toolctl.Spec{
		App: "toolctl", Name: "build", Project: "/p", Command: []string{"make"}, Task: &toolctl.Task{Creates: "/p/bin/x", Timeout: time.Minute},
	}}}
	if got := set.All(); !reflect.DeepEqual(got, want) {
		t.Errorf("got  %+v\nwant %+v", got, want)
	}
}

// withKeys puts keys on line 3 of a manifest that is otherwise valid.
func withKeys(keys string) string {
	if strings.HasPrefix(keys, "command ") {
		return "[daemon.a]\n\n" + keys + "\n"
	}
	return "[daemon.a]\ncommand = [\"x\"]\n" + keys + "\n"
}

// goodKeys gives a field of the Spec, and how it prints.
var goodKeys = []struct{ keys, field, want string }{
	{`command = ["~/bin/x", "~/y"]`, "Command", "[/home/me/bin/x ~/y]"},
	{`dir = "~"`, "Dir", "/home/me"},
	{`dir = "../q/"`, "Dir", "/q"},
	{`dir = "~other"`, "Dir", "/p/~other"},
	{`env = {}`, "Env", "map[]"},
	{`env = {A=1_000,B=-2.50,"C"=1e3}`, "Env", "map[A:1000 B:-2.50 C:1e3]"},
	{"env.'A' = 3.0 # B = 1\nenv.B = 0x1F", "Env", "map[A:3.0 B:0x1F]"},
	{"env = {\n  A = \"B = 1\", # B = 2\n  B = 3.10,\n}", "Env", "map[A:B = 1 B:3.10]"},
	{`env_file = ".env"`, "EnvFiles", "[/p/.env]"},
	{`pass_env = "A"`, "PassEnv", "[A]"},
	{`watch = []`, "Watch", "[]"},
	{`port = 8080`, "Port", "{8080 8080}"},
	{`port = "8080"`, "Port", "{8080 8080}"},
	{`port = "auto"`, "Port", "{20000 32767}"},
	{`sockets = { a = "a.sock", b = "[::1]:80", c = "81", d = "~/d:1", e = "localhost:82" }`, "Sockets",
		"map[a:/p/a.sock b:[::1]:80 c:127.0.0.1:81 d:/home/me/d:1 e:127.0.0.1:82]"},
	{`ready = "notify"`, "Ready", "{notify  []}"},
	{`ready.socket = "s"`, "Ready", "{socket /p/s []}"},
	{`ready = { log = '\d+' }`, "Ready", `{log \d+ []}`},
	{`ready = { command = "test -e x" }`, "Ready", "{command  [/bin/sh -c test -e x]}"},
	{`health = { command = ["ok"], port = false }`, "Health", "{{command  [ok]} 0s 0s 0}"},
	{`health = { socket = "s" }`, "Health", "{{socket /p/s []} 0s 0s 0}"},
	{`idle = "never"`, "Idle", "0s"},
	{`watchdog = "1 m 30 s"`, "Watchdog", "1m30s"},
	{`key = "closure"`, "Key", "{false }"},
	{`key = "entry"`, "Key", "{true }"},
	{`limits = { memory = "1.5 gb", cpu = 2 }`, "Limits", "{1500000000 2 0}"},
	{`limits = { memory = "2G", cpu = 0.25 }`, "Limits", "{2147483648 0.25 0}"},
	{`limits = { memory = 4096, cpu = "150 %" }`, "Limits", "{4096 1.5 0}"},
	{`log = { max_size = "512B", keep = 7 }`, "Log", "{512 7}"},
	{"needs = [\"b\", \"b\"]\n[daemon.b]\ncommand = \"y\"", "Needs", "[{b /p}]"},
	{`description = "[[[[[[[[[[[[[[[[[[[[" # {{{{{{{{{{{{{{{{{{{{`, "Description", "[[[[[[[[[[[[[[[[[[[["},
}

func TestGoodKeys(t *testing.T) {
	t.Setenv("HOME", "/home/me")
	for _, c := range goodKeys {
		set, err := parseText(withKeys(c.keys))
		if err != nil {
			t.Errorf("%s: %v", c.keys, err)
		} else if got := fmt.Sprint(reflect.ValueOf(set.All()[0].Spec).FieldByName(c.field)); got != c.want {
			t.Errorf("%s: got %s, want %s", c.keys, got, c.want)
		}
	}
}

// badShapes are mistakes that the schema sees too, each with part of its message.
var badShapes = map[string]string{
	`comand = "x"`:                        `unknown key "comand" in daemon.a; did you mean "command"?`,
	`cmd = "x"`:                           `did you mean "command"?`,
	`cwd = "x"`:                           `did you mean "dir"?`,
	`environment = { A = "1" }`:           `did you mean "env"?`,
	`depends_on = ["b"]`:                  `did you mean "needs"?`,
	`env-file = "x"`:                      `did you mean "env_file"?`,
	`Port = 80`:                           `did you mean "port"?`,
	`memory = "1G"`:                       `did you mean "limits.memory"?`,
	`name = "a"`:                          "[daemon.NAME] gives the name",
	`pre_start = "make"`:                  "[task.NAME], and add its name to needs",
	`type = "oneshot"`:                    "for a command that ends, write [task.NAME]",
	`creates = "x"`:                       "only a task has it, so remove it or write [task.a]",
	`timeout = "1s"`:                      "use start_timeout",
	`exports = { "a b" = 1 }`:             "not a variable name",
	`zebra = 1`:                           "remove it",
	"[daemon.a.b]\ncommand = \"x\"":       "write [daemon.a-b]",
	`health = { interval = "1s" }`:        `in daemon.a.health; did you mean "every"?`,
	`limits = { restart = "always" }`:     "move it up, directly under [daemon.a]",
	`log = { colour = true }`:             `use "max_size" or "keep"`,
	`command = []`:                        "is empty",
	`command = " "`:                       "is empty",
	`command = ["sleep", 5]`:              "holds a number; put each item in quotes",
	`command = true`:                      "is a boolean, not text",
	`dir = ""`:                            "is empty",
	`env = ["A=1"]`:                       `is an array, not a table; write it like env = { NAME = "value" }`,
	`env = { A = [1] }`:                   "daemon.a.env.A: is an array",
	`env = { "A.B" = "1" }`:               "not a variable name",
	`pass_env = ["A=1"]`:                  "not a variable name",
	`port = 0`:                            "not a port",
	`port = 65536`:                        "not a port",
	`port = 80.5`:                         "not a port",
	`port = "80:80"`:                      "not a port",
	`sockets = [8080]`:                    "not a table",
	`sockets = { a = 70000 }`:             "not an address",
	`sockets = { "a b" = 80 }`:            "not a valid name",
	`restart = "on_failure"`:              `did you mean "on-failure"?`,
	`restart = "no"`:                      `did you mean "never"?`,
	`restart = true`:                      `use "on-failure", "always" or "never"`,
	`restart = ""`:                        "not known",
	`ready = "/health"`:                   `ready = { http = "/health" }`,
	`ready = {}`:                          "names no probe",
	`ready = { port = true }`:             `write ready = "port"`,
	`ready = { log = "" }`:                "is empty",
	`ready = { log = "a", socket = "b" }`: "second probe",
	`ready = { timeout = "1s" }`:          "start_timeout",
	`health = { every = "1s" }`:           "names no probe",
	`health = { port = false }`:           "names no probe",
	`health = { failures = 0 }`:           "too low",
	`start_timeout = 30`:                  `30 has no unit; write "30s"`,
	`watchdog = "1 5s"`:                   "not a duration",
	`idle = "5 minutes"`:                  "not a duration",
	`stop_signal = 15`:                    `did you mean "TERM"?`,
	`key = "abc123"`:                      `{ value = "abc123" }`,
	`key = { value = "" }`:                "is empty",
	`key = {}`:                            "has no value",
	`"log.keep" = 1`:                      "unknown key",
	`limits = { memory = 512 }`:           `"512MB"`,
	`limits = { memory = "1,5GB" }`:       "not a size",
	`limits = { memory = "5 parsecs" }`:   "not a size",
	`limits = { cpu = 0 }`:                "above zero",
	`limits = { cpu = "half" }`:           "not a share",
	`log = { keep = -1 }`:                 "too low",
	`log = { keep = 101 }`:                "at most 100",
	`native = "yes"`:                      "not true or false",
	`systemd = { Nice = 5 }`:              "systemd.Service.Nice",
	`systemd.service.Nice = 5`:            `did you mean "Service"?`,
}

// badMeanings are mistakes that only the parser sees.
var badMeanings = map[string]string{
	`command = ["x", "{port}"]`:           `add port = "auto"`,
	`idle = "5m"`:                         `add activation = "proxy"`,
	`ready = "port"`:                      "no port to probe",
	`ready = { log = "(" }`:               "missing closing )",
	`port = "90-80"`:                      `write "80-90"`,
	`stop_timeout = "0s"`:                 "above zero",
	`stop_signal = "TREM"`:                `did you mean "TERM"?`,
	`stop_signal = "STOP"`:                "can act on",
	`sockets = { a = "127.0.0.1" }`:       "not an address",
	`sockets = { a = "auto" }`:            "not an address",
	`sockets = { a = "unix:/s" }`:         "has a scheme",
	`sockets = { a = "udp:53" }`:          "write a UDP address as",
	`sockets = { a = "udp://./s" }`:       "not a UDP address",
	`sockets = { a = "udp://:53" }`:       "not a UDP address",
	`sockets = { a = "@s" }`:              "abstract",
	`limits = { memory = "9999999999T" }`: "not a size",
	`env = { A = 2024-01-02 }`:            "in quotes",
	`env = { A = "\u0000" }`:              "NUL",
	`launchd = { A = [nan] }`:             "finite",
	`needs = ["a"]`:                       "cannot need itself",
	`needs = ["zebra"]`:                   `no daemon, task or group is named "zebra"`,
	"ready.log = 'x'\nready = 'notify'":   "both a table and a plain value",
	`"\u001b[2J" = 1`:                     `"\x1b[2J"`,
	`idle = 5m`:                           "text in quotes",
	`dir = "C:\Users"`:                    "double the backslash",
	`dir = "x`:                            "close the quote",
	`dir = “x”`:                           "straight quotes",
	`dir: "x"`:                            "write key = value",
	`watch = ["a" "b"]`:                   "put a comma",
	`[daemon.a]`:                          "keep one of the two",
	`[daemon.b c]`:                        "write [daemon.NAME]",
	"```":                                 "Markdown fence",
	"dir = \"caf\xe9\"":                   "save the file as UTF-8",
}

func wantError(t *testing.T, text string, line int, want string) {
	t.Helper()
	_, err := parseText(text)
	e, ok := errors.AsType[*Error](err)
	if !ok || e.Fix == "" || !strings.HasPrefix(e.Error(), fmt.Sprintf("/p/toolctl.toml:%d: ", line)) || !strings.Contains(e.Error(), want) {
		t.Errorf("%.200q:\n got %.300v\nwant line %d, a fix, and %s", text, err, line, want)
	}
}

func TestBadKeys(t *testing.T) {
	for _, cases := range []map[string]string{badShapes, badMeanings} {
		for keys, want := range cases {
			wantError(t, withKeys(keys), 3, want)
		}
	}
}

var badLayouts = map[string]string{
	"\n[daemons.web]\ncommand = 'x'":        "did you mean [daemon.web]?",
	"\n[services.web]\ncommand = 'x'":       "did you mean [daemon.web]?",
	"\n[tasks.build]\ncommand = 'x'":        "did you mean [task.build]?",
	"\n[groups]\na = ['b']":                 "did you mean [group]?",
	"\ngroup = ['b']":                       "write [group]",
	"\n[group.a]\ndaemons = ['b']":          `write a = ["db", "api"] under [group]`,
	"[group]\na = []":                       "is empty",
	"[group]\na = [1]":                      "put each item in quotes",
	"[group]\n'a b' = ['c']":                "not a valid name",
	"[task.a]\nport = 80\ncommand = 'x'":    "only a daemon has it, so remove it or write [daemon.a]",
	"[task.a]\noutput = 'x'\ncommand = 'x'": `did you mean "creates"?`,
	"[task.a]\ntimeout = 5\ncommand = 'x'":  "has no unit",
	"[task]\nbuild = 'make'":                "start each task with [task.NAME]",
	"\n[task.a]\ncreates = 'x'":             "task.a: has no command",
	"\n[web]\ncommand = 'x'":                "did you mean [daemon.web]?",
	"\ncommand = 'x'":                       "only [daemon.NAME], [task.NAME] and [group] tables",
	"\n[[daemon]]\ncommand = 'x'":           "start each daemon with [daemon.NAME]",
	"[daemon]\ncommand = 'x'":               "start each daemon with [daemon.NAME]",
	"\n[daemon.web]\nport = 80":             "daemon.web: has no command",
	"\n[daemon.'a b']\ncommand = 'x'":       "not a valid name",
	"\n[daemon.'']\ncommand = 'x'":          "not a valid name",
	"\ndaemon = { a = { port = 80 } }":      "has no command",
}

func TestBadLayouts(t *testing.T) {
	for text, want := range badLayouts {
		wantError(t, text, 2, want)
	}
}

func TestErrorFindsItsLineAmongLookalikes(t *testing.T) {
	wantError(t, `[daemon.a]
command = """
[daemon.b]
sockets.x = 0 \""" """"
description = '''
[daemon.b.sockets]'''
watch = [ # [daemon.b]
  "]",
]
sockets.x = 80
[ daemon . "\u0062" ]
command = "x"
sockets = {
  w = 81,
  x = 0,
}`, 15, "daemon.b.sockets.x")
}

func TestAbsurdInputIsRefusedBeforeParsing(t *testing.T) {
	const n = textfile.MaxSize / 4
	wantError(t, "a = "+strings.Repeat("[", n), 1, "nests more than 16")
	wantError(t, "a = "+strings.Repeat("{a=", n), 1, "nests more than 16")
	wantError(t, strings.Repeat("a.", n)+"a = 1", 1, "nests more than 16")
	wantError(t, "["+strings.Repeat(`"a".`, n)+"a]", 1, "nests more than 16")
	wantError(t, "["+strings.Repeat("a", n)+"]", 1, "key of more than 256")
	wantError(t, "["+strings.Repeat(strings.Repeat("a", 200)+".", 9)+"a]", 1, "key of more than 256")
}

func TestAHugeValueGivesAShortMessage(t *testing.T) {
	_, err := parseText(withKeys("port = '" + strings.Repeat("9", 100_000) + "'"))
	if err == nil || len(err.Error()) > 1000 || !strings.Contains(err.Error(), "is not a port") {
		t.Errorf("got %.2000v", err)
	}
}

func FuzzManifest(f *testing.F) {
	f.Add(everyKey(f))
	for _, c := range goodKeys {
		f.Add(withKeys(c.keys))
	}
	for text := range badLayouts {
		f.Add(text)
	}
	f.Fuzz(func(t *testing.T, text string) {
		text, err := textfile.Decode([]byte(text))
		if err != nil {
			return
		}
		set, err := parseText(text)
		if err != nil {
			if e, ok := errors.AsType[*Error](err); !ok || e.Line < 1 || e.Line > 1+strings.Count(text, "\n") {
				t.Fatalf("error without a line: %v", err)
			}
			return
		}
		for _, d := range set.All() {
			if err := d.Spec.Validate(); err != nil {
				t.Errorf("loaded an invalid Spec: %v", err)
			}
		}
	})
}
