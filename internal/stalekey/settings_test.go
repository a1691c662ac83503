package stalekey

import (
	"encoding/json"
	"reflect"
	"slices"
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/toolctl-dev/toolctl"
)

func TestEverySpecFieldHasADecision(t *testing.T) {
	type spec = toolctl.Spec
	const ignored = ""
	decisions := map[string]struct {
		change func(*spec)
		reason string
	}{
		// Another value of these is another instance.
		"App":     {func(s *spec) { s.App = "other" }, ignored},
		"Name":    {func(s *spec) { s.Name = "other" }, ignored},
		"Project": {func(s *spec) { s.Project = "/other" }, ignored},
		// Clients act on these; the daemon does not.
		"Description": {func(s *spec) { s.Description = "other" }, ignored},
		"Autostart":   {func(s *spec) { s.Autostart = toolctl.AutostartSocket }, ignored},
		"Needs":       {func(s *spec) { s.Needs = []toolctl.Need{{Name: "db"}} }, ignored},
		"Exports":     {func(s *spec) { s.Exports = map[string]string{"A": "1"} }, ignored},
		"Task":        {func(s *spec) { s.Task = &toolctl.Task{Timeout: time.Hour} }, ignored},
		"Version":     {func(s *spec) { s.Version = "2.0.0" }, ignored},
		"Contract":    {func(s *spec) { s.Contract.Major = 2 }, ignored},
		"Overlap":     {func(s *spec) { s.Overlap = true }, ignored},
		"OnStale":     {func(s *spec) { s.OnStale = toolctl.StaleReport }, ignored},
		// These count by the values they yield, which arrive as Input.Env.
		"Env":      {func(s *spec) { s.Env = map[string]string{"A": "1"} }, ignored},
		"EnvFiles": {func(s *spec) { s.EnvFiles = []string{"/env"} }, ignored},

		"Command":      {func(s *spec) { s.Command = []string{"d", "x"} }, "argument 1 was added"},
		"Key":          {func(s *spec) { s.Key.Value = "x" }, "the supplied key counts"},
		"Watch":        {func(s *spec) { s.Watch = []string{s.Dir} }, "the file "},
		"Ignore":       {func(s *spec) { s.Ignore = []string{"/x"} }, "the setting ignore changed"},
		"SessionEnv":   {func(s *spec) { s.SessionEnv = []string{"A"} }, "the setting session_env changed"},
		"Retries":      {func(s *spec) { s.Retries = 3 }, "the setting retries changed"},
		"Stdin":        {func(s *spec) { s.Stdin = toolctl.StdinOpen }, "the setting stdin changed"},
		"StopMode":     {func(s *spec) { s.StopMode = toolctl.StopMain }, "the setting stop_mode changed"},
		"Native":       {func(s *spec) { s.Native = true }, "the setting native changed"},
		"Dir":          {func(s *spec) { s.Dir = "/" }, "the setting dir changed"},
		"PassEnv":      {func(s *spec) { s.PassEnv = []string{"A"} }, "the setting pass_env changed"},
		"Port":         {func(s *spec) { s.Port = toolctl.AutoPort() }, "the setting port changed"},
		"Sockets":      {func(s *spec) { s.Sockets = map[string]toolctl.Address{"a": "80"} }, "the setting sockets changed"},
		"Activation":   {func(s *spec) { s.Activation = toolctl.ActivationProxy }, "the setting activation changed"},
		"Ready":        {func(s *spec) { s.Ready.Kind = toolctl.ProbeNotify }, "the setting ready changed"},
		"Health":       {func(s *spec) { s.Health.Probe.Kind = toolctl.ProbePort }, "the setting health changed"},
		"Watchdog":     {func(s *spec) { s.Watchdog = time.Hour }, "the setting watchdog changed"},
		"Restart":      {func(s *spec) { s.Restart = toolctl.RestartNever }, "the setting restart changed"},
		"Idle":         {func(s *spec) { s.Idle = time.Hour }, "the setting idle changed"},
		"StartTimeout": {func(s *spec) { s.StartTimeout = time.Hour }, "the setting start_timeout changed"},
		"StopTimeout":  {func(s *spec) { s.StopTimeout = time.Hour }, "the setting stop_timeout changed"},
		"StopSignal":   {func(s *spec) { s.StopSignal = syscall.SIGINT }, "the setting stop_signal changed"},
		"ReloadSignal": {func(s *spec) { s.ReloadSignal = syscall.SIGINT }, "the setting reload_signal changed"},
		"Limits":       {func(s *spec) { s.Limits.CPU = 0.5 }, "the setting limits changed"},
		"Log":          {func(s *spec) { s.Log.Keep = 9 }, "the setting log changed"},
		"Systemd":      {func(s *spec) { s.Systemd = map[string]map[string][]string{"Service": {"Nice": {"5"}}} }, "the setting systemd changed"},
		"Launchd":      {func(s *spec) { s.Launchd = map[string]any{"Nice": 5} }, "the setting launchd changed"},
	}
	for field := range reflect.TypeFor[spec]().Fields() {
		decision, ok := decisions[field.Name]
		if !ok {
			t.Errorf("decide whether a change to Spec.%s needs a restart, here and in settings.go", field.Name)
			continue
		}
		p := newProject(t, "d")
		p.write("bin/d", "")
		running := p.key()
		decision.change(&p.Spec)
		got := Compare(running, p.key())
		if decision.reason == ignored && got.State != Fresh ||
			decision.reason != ignored && (got.State != Stale || len(got.Reasons) != 1 || !strings.HasPrefix(got.Reasons[0], decision.reason)) {
			t.Errorf("%s: got %v, want the reason %q", field.Name, got, decision.reason)
		}
	}
}

func TestSpellingDoesNotCount(t *testing.T) {
	p := newProject(t, "d")
	p.write("bin/d", "")
	p.Spec.PassEnv = []string{"A", "B"}
	p.Spec.Sockets = map[string]toolctl.Address{"http": "8080"}
	p.Spec.Launchd = map[string]any{"Nice": 5, "Limit": int64(1 << 40)}
	p.after(func() {
		// A keeper gets its Spec through JSON.
		data, err := json.Marshal(p.Spec)
		must(t, err)
		must(t, json.Unmarshal(data, &p.Spec))
		p.Spec.Dir += "/"
		p.Spec.PassEnv = []string{"B", "A", "B"}
		p.Spec.Sockets = map[string]toolctl.Address{"http": "localhost:8080"}
		p.Spec.Systemd = map[string]map[string][]string{}
		p.Path = "/elsewhere:" + p.Path
	}, Fresh)
}

func TestReasonsNameArgumentsAndVariables(t *testing.T) {
	p := newProject(t, "d", "--level", "1", "x", "y")
	p.write("bin/d", "")
	command := func(args ...string) func() {
		return func() { p.Spec.Command = append([]string{"d"}, args...) }
	}
	p.after(command("--level", "2", "x", "y"), Stale, "argument 2 (--level) changed")
	p.after(command("--token=a", "--level", "2", "x", "y"), Stale, "argument 1 (--token) was added")
	p.after(command("--token=a", "--level", "2", "y"), Stale, "argument 4 was removed")
	p.after(command("--token=a", "--level", "2y", ""), Stale, "argument 3 (--level) changed", "argument 4 changed")

	p.Env = map[string]string{"KEPT": "1", "EDITED": "1", "GONE": ""}
	p.after(func() { p.Env = map[string]string{"KEPT": "1", "EDITED": "2", "NEW": ""} },
		Stale, "the variable EDITED changed", "the variable NEW was added", "the variable GONE was removed")
}

func TestValuesAreNotStored(t *testing.T) {
	p := newProject(t, "d", "--token=hunter2", "--password", "hunter2", "-phunter2")
	p.write("bin/d", "")
	p.Env = map[string]string{"TOKEN": "hunter2"}
	p.Spec.Systemd = map[string]map[string][]string{"Service": {"Environment": {"A=hunter2"}}}
	data, err := json.Marshal(p.key())
	must(t, err)
	if strings.Contains(string(data), "hunter2") {
		t.Errorf("the key holds a value: %s", data)
	}
}

func TestStoredFormat(t *testing.T) {
	spec := toolctl.Spec{Command: []string{"d", "serve"}, Dir: "/", Key: toolctl.Key{Value: "baked"}}.WithDefaults()
	now := Compute(t.Context(), Input{Spec: spec, Env: map[string]string{"A": "1"}})

	// If this sum has to change, so does formatVersion.
	var stored Key
	must(t, json.Unmarshal([]byte(`{"version":1,"later":true,"sum":"2f4dd5ac401af39faa1877fadcf1529383cbd3481bb6202481c776a206fcf5ec"}`), &stored))
	if got := Compare(stored, now); got.State != Fresh {
		t.Errorf("a stored key is %s; the sum is now %s", got.State, now.Sum)
	}

	stored.Version++
	expect(t, Compare(stored, now), Unknown, "the key was recorded in format 2, and this build uses format 1; a restart records a new one")
	expect(t, Compare(Key{}, now), Unknown, "no key was recorded at the launch")
}

func TestCovers(t *testing.T) {
	p := newProject(t, "python3", "app.py")
	p.write("bin/python3", "")
	p.write("app.py", "")
	p.Env = map[string]string{"B": "", "A": ""}
	p.Spec.Watch = []string{p.at("*.py"), p.at("typo")}
	want := []string{
		"the contents of the program " + p.at("bin/python3"),
		"the contents of the script " + p.at("app.py"),
		"the arguments, the directory and the other settings",
		"the value of A, B",
		"the contents of " + p.at("*.py") + " (1 file)",
		"the contents of " + p.at("typo") + " (0 files)",
	}
	if got := p.key().Covers(); !slices.Equal(got, want) {
		t.Errorf("got %q\nwant %q", got, want)
	}
}
