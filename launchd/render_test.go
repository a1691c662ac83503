package launchd

import (
	"bytes"
	"encoding/json"
	"errors"
	"flag"
	"math"
	"os/exec"
	"reflect"
	"strings"
	"testing"
	"time"

	"pgregory.net/rapid"

	"github.com/toolctl-dev/toolctl"
	"github.com/toolctl-dev/toolctl/internal/testing/testenv"
)

func TestMain(m *testing.M) {
	_ = flag.Set("rapid.seed", "1") // the command line, parsed later, overrides it
	testenv.Plain(m, testenv.Program{Name: "launchctl", Package: "./internal/testing/testenv/launchctl"})
}

func exampleJob() Job {
	return Job{
		Spec: toolctl.Spec{App: "app", Name: "web", Command: []string{"secret-command"}, Dir: "/secret-dir", Env: map[string]string{"TOKEN": "secret-value"}},
		Argv: []string{"/bin/keeper", "run"},
		Env:  map[string]string{"TOOLCTL_INSTANCE": "/state/web"},
		Log:  "/state/web/log",
	}
}

func mustRender(t *testing.T, job Job) []byte {
	t.Helper()
	content, err := Render(job)
	if err != nil {
		t.Fatal(err)
	}
	return content
}

// readBack has Python's plistlib, which shares nothing with the encoder, read
// plists. JSON keeps strings, booleans, integers and reals apart.
func readBack(t *testing.T, plists ...[]byte) []dict {
	t.Helper()
	testenv.Need(t, "python3")
	input, err := json.Marshal(plists)
	if err != nil {
		t.Fatal(err)
	}
	var stderr bytes.Buffer
	python := exec.Command("python3", "-c", `import base64, json, plistlib, sys
json.dump([plistlib.loads(base64.b64decode(p)) for p in json.load(sys.stdin)], sys.stdout)`)
	python.Stdin, python.Stderr = bytes.NewReader(input), &stderr
	output, err := python.Output()
	if err != nil {
		t.Fatalf("plistlib: %v\n%s", err, &stderr)
	}
	return decode[[]dict](t, string(output))
}

func decode[T any](t *testing.T, text string) (value T) {
	t.Helper()
	decoder := json.NewDecoder(strings.NewReader(text))
	decoder.UseNumber()
	if err := decoder.Decode(&value); err != nil {
		t.Fatal(err)
	}
	return value
}

func TestRender(t *testing.T) {
	const base = `{
		"Label": "app.web", "ProgramArguments": ["/bin/keeper", "run"], "WorkingDirectory": "/",
		"EnvironmentVariables": {"TOOLCTL_INSTANCE": "/state/web", "TOOLCTL_MANAGER": "launchd:app.web"},
		"StandardOutPath": "/state/web/log", "StandardErrorPath": "/state/web/log",
		"RunAtLoad": true, "KeepAlive": {"SuccessfulExit": false}, "ThrottleInterval": 1, "ExitTimeOut": 15,
		"ProcessType": "Interactive", "LimitLoadToSessionType": ["Aqua", "Background"]}`
	const waitForStore = `"/bin/sh", "-c", "[ -d /nix/store ] || /bin/wait4path /nix/store; exec \"$@\"", "sh"`
	cases := []struct {
		name string
		edit func(*Job)
		want string // over base; null removes a key
	}{
		{"keeper", func(*Job) {}, `{}`},
		{"keeper of a program that is never restarted", func(j *Job) { j.Spec.Restart = toolctl.RestartNever }, `{}`},
		{"native, never restarted", func(j *Job) { j.Spec.Native, j.Spec.Restart = true, toolctl.RestartNever }, `{"KeepAlive": null}`},
		{"on demand", func(j *Job) {
			j.Spec.Sockets = map[string]toolctl.Address{"a": "80", "b": "[::1]:81", "c": "[::]:82", "d": "/run/d.sock"}
		}, `{"KeepAlive": null, "RunAtLoad": null, "Sockets": {
			"a": {"SockType": "stream", "SockFamily": "IPv4", "SockNodeName": "127.0.0.1", "SockServiceName": "80"},
			"b": {"SockType": "stream", "SockFamily": "IPv6", "SockNodeName": "::1", "SockServiceName": "81"},
			"c": {"SockType": "stream", "SockFamily": "IPv4v6", "SockNodeName": "::", "SockServiceName": "82"},
			"d": {"SockType": "stream", "SockPathName": "/run/d.sock", "SockPathMode": 384}}}`},
		{"sockets, at login", func(j *Job) {
			j.Spec.Sockets, j.Spec.Autostart = map[string]toolctl.Address{"d": "/d"}, toolctl.AutostartLogin
		}, `{"Sockets": {"d": {"SockType": "stream", "SockPathName": "/d", "SockPathMode": 384}}}`},
		{"a short stop rounds up", func(j *Job) { j.Spec.StopTimeout = time.Millisecond }, `{"ExitTimeOut": 6}`},
		{"a long stop is capped", func(j *Job) { j.Spec.StopTimeout = time.Hour }, `{"ExitTimeOut": 60}`},
		{"keeper's limits", func(j *Job) { j.Spec.Limits = toolctl.Limits{OpenFiles: 99, Memory: 1, CPU: 1} }, `{"SoftResourceLimits": {"NumberOfFiles": 99}}`},
		{"native limits", func(j *Job) { j.Spec.Native, j.Spec.Limits.OpenFiles = true, 99 },
			`{"SoftResourceLimits": {"NumberOfFiles": 99}, "HardResourceLimits": {"NumberOfFiles": 99}}`},
		{"system", func(j *Job) { j.System, j.User = true, "www" }, `{"UserName": "www", "LimitLoadToSessionType": null}`},
		{"bare", func(j *Job) { j.Label, j.Log, j.Env = "x", "", nil },
			`{"Label": "x", "StandardOutPath": null, "StandardErrorPath": null, "EnvironmentVariables": {"TOOLCTL_MANAGER": "launchd:x"}}`},
		{"store keeper", func(j *Job) { j.Argv = []string{"/nix/store/x/bin/k"} }, `{"ProgramArguments": [` + waitForStore + `, "/nix/store/x/bin/k"]}`},
		{"profile command", func(j *Job) { j.Spec.Command = []string{"/Users/u/.nix-profile/bin/d"} }, `{"ProgramArguments": [` + waitForStore + `, "/bin/keeper", "run"]}`},
		{"extra keys", func(j *Job) {
			j.Spec.Launchd = dict{"ProcessType": "Background", "Nice": -5.0, "Umask": json.Number("63"), "Real": 0.5,
				"Calendar": []map[string]int{{"Hour": 3}}, "EnvironmentVariables": map[string]string{"A": ""}}
		}, `{"ProcessType": "Background", "Nice": -5, "Umask": 63, "Real": 0.5, "Calendar": [{"Hour": 3}],
			"EnvironmentVariables": {"A": "", "TOOLCTL_INSTANCE": "/state/web", "TOOLCTL_MANAGER": "launchd:app.web"}}`},
	}
	var plists [][]byte
	for _, c := range cases {
		job := exampleJob()
		c.edit(&job)
		plists = append(plists, mustRender(t, job))
		if !bytes.Equal(mustRender(t, job), plists[len(plists)-1]) {
			t.Errorf("%s: two renderings differ", c.name)
		}
	}
	for i, got := range readBack(t, plists...) {
		want := decode[dict](t, base)
		for key, value := range decode[dict](t, cases[i].want) {
			if want[key] = value; value == nil {
				delete(want, key)
			}
		}
		if !reflect.DeepEqual(got, want) {
			t.Errorf("%s:\n got %v\nwant %v", cases[i].name, got, want)
		}
	}
}

func TestRenderRefuses(t *testing.T) {
	extra := func(key string, value any) func(*Job) { return func(j *Job) { j.Spec.Launchd = dict{key: value} } }
	for want, edit := range map[string]func(*Job){
		"absolute path":         func(j *Job) { j.Argv = []string{"keeper"} },
		"expands nothing":       func(j *Job) { j.Log = "~/log" },
		"not a valid label":     func(j *Job) { j.Label = "a/b" },
		"only for a system job": func(j *Job) { j.User = "www" },
		"U+001B":                func(j *Job) { j.Argv = []string{"/k", "secret\x1b"} },
		"U+FFFF":                func(j *Job) { j.Log = "/secret\uffff" },
		"invalid UTF-8":         func(j *Job) { j.Env = map[string]string{"A": "secret\xff"} },
		"macOS allows 103": func(j *Job) {
			j.Spec.Sockets = map[string]toolctl.Address{"a": toolctl.Address(strings.Repeat("/a", 52))}
		},
		"not an address":           func(j *Job) { j.Spec.Sockets = map[string]toolctl.Address{"a": "nowhere"} },
		"launchd.Label":            extra("Label", "x"),
		"launchd.ProgramArguments": extra("ProgramArguments", []string{"/x"}),
		"set sockets instead":      extra("Sockets", dict{}),
		"set dir instead":          extra("WorkingDirectory", "/x"),
		"is set by toolctl":        extra("EnvironmentVariables", dict{"TOOLCTL_MANAGER": "x"}),
		"not a string":             extra("EnvironmentVariables", dict{"N": 1}),
		"is a table":               extra("EnvironmentVariables", "A=1"),
		"type <nil>":               extra("A", []any{nil}),
		"finite":                   extra("A", math.NaN()),
		"key is empty":             extra("A", dict{"": 1}),
		"U+0001":                   extra("A", dict{"B": []string{"secret\x01"}}),
	} {
		job := exampleJob()
		edit(&job)
		_, err := Render(job)
		if err == nil || !strings.Contains(err.Error(), want) || strings.Contains(err.Error(), "secret") {
			t.Errorf("got %v; want an error with %q that quotes no value", err, want)
		}
		if _, ok := errors.AsType[*toolctl.SpecError](err); job.Spec.Launchd != nil && !ok {
			t.Errorf("%v is not a SpecError", err)
		}
	}
}

func TestTextIsCarriedOrRefused(t *testing.T) {
	pieces := rapid.OneOf(rapid.StringN(0, 2, -1), rapid.SampledFrom([]string{
		"&", "&amp;", "<", "</string>", "]]>", "<!--", `"`, "'", `\`, "$HOME", "%h", "~", " ", "\t", "\n", "\r", "\r\n",
		"é", "e\u0301", "\u0085", "\u2028", "\ufeff", "\ufffd", "\x7f", "😀", "\x1b", "\xff",
	}))
	var (
		texts  []string
		plists [][]byte
	)
	rapid.Check(t, func(t *rapid.T) {
		for _, parts := range rapid.SliceOfN(rapid.SliceOfN(pieces, 0, 5), 5, 5).Draw(t, "texts") {
			text := strings.Join(parts, "")
			job := exampleJob()
			job.Argv, job.Log, job.Env = []string{"/k", text}, "/"+text, map[string]string{"V": text}
			job.Spec.Launchd = dict{"Extra": dict{"k" + text: text}}
			if content, err := Render(job); err == nil {
				texts, plists = append(texts, text), append(plists, content)
			} else if !strings.Contains(err.Error(), "a plist cannot carry") {
				t.Fatal(err)
			}
		}
	})
	if len(plists) < 200 {
		t.Fatalf("only %d texts were accepted", len(plists))
	}
	for i, keys := range readBack(t, plists...) {
		text := texts[i]
		got := []any{keys["ProgramArguments"], keys["StandardOutPath"], keys["EnvironmentVariables"].(dict)["V"], keys["Extra"]}
		if want := []any{[]any{"/k", text}, "/" + text, text, dict{"k" + text: text}}; !reflect.DeepEqual(got, want) {
			t.Errorf("got %q, want %q", got, want)
		}
	}
}

func TestStoreWrapperKeepsArguments(t *testing.T) {
	job := exampleJob()
	job.Spec.Command, job.Argv = []string{"/nix/store/x/bin/d"}, []string{"/usr/bin/env", "printf", "[%s]", "$HOME", "", "it's", "a b"}
	argv := job.arguments()
	argv[2] = strings.Replace(argv[2], "/bin/wait4path", "true", 1) // it would wait for ever without a store
	testenv.EachShell(t, func(t *testing.T, sh string) {
		out, err := exec.Command(sh, argv[1:]...).Output()
		if want := "[$HOME][][it's][a b]"; err != nil || string(out) != want {
			t.Errorf("got %q, %v; want %q", out, err, want)
		}
	})
}
