package manifest

import (
	"bufio"
	"errors"
	"fmt"
	"os/exec"
	"slices"
	"strings"
	"syscall"
	"testing"

	"github.com/toolctl-dev/toolctl/internal/sys/textfile"
)

func starterOf(t *testing.T, files map[string]string) (daemons []Daemon, fromProcfile bool) {
	t.Helper()
	content, fromProcfile, err := Starter(home(t, files))
	must(t, err)
	set, err := parseText(string(content))
	must(t, err)
	return set.All(), fromProcfile
}

func TestStarterWithoutProcesses(t *testing.T) {
	for _, files := range []map[string]string{nil, {"Procfile": ""}, {"Procfile": "release: ./migrate"}} {
		if daemons, fromProcfile := starterOf(t, files); fromProcfile || names("", daemons) != "hello@p" {
			t.Errorf("%q: got %v, %v", files, daemons, fromProcfile)
		}
	}
}

func TestStarterExampleRuns(t *testing.T) {
	daemons, _ := starterOf(t, nil)
	argv := daemons[0].Spec.Command
	cmd := exec.Command(argv[0], argv[1:]...)
	cmd.SysProcAttr = &syscall.SysProcAttr{Setpgid: true}
	out, err := cmd.StdoutPipe()
	must(t, errors.Join(err, cmd.Start()))
	_, err = bufio.NewReader(out).ReadString('\n')
	must(t, errors.Join(err, syscall.Kill(-cmd.Process.Pid, syscall.SIGKILL)))
	if err := cmd.Wait(); err == nil || cmd.ProcessState.Exited() {
		t.Errorf("it ended by itself: %v", cmd.ProcessState)
	}
}

func TestStarterCommentLoadsWhenUncommented(t *testing.T) {
	_, example, _ := strings.Cut(strings.Split(starterTemplate, "{daemons}")[1], "#\n")
	set, err := parseText(strings.ReplaceAll("\n"+example, "\n# ", "\n"))
	if err != nil || len(set.All()) != 1 {
		t.Errorf("got %v, %v", set, err)
	}
}

func TestStarterFromProcfile(t *testing.T) {
	const procfile = `# Processes
web: node server.js
release: ./migrate
api:gunicorn -b :${PORT:-80} app:app
  side-car_2 : echo "café" 'b' \n $PORTAL
`
	want := []string{
		`web node server.js {20000 32767} "started" [/p/.env]`,
		`api gunicorn -b :${PORT:-80} app:app {20000 32767} "" [/p/.env]`,
		`side-car_2 echo "café" 'b' \n $PORTAL {0 0} "" [/p/.env]`,
	}
	for name, content := range savedForms(procfile) {
		daemons, fromProcfile := starterOf(t, map[string]string{"Procfile": content, ".env": "A=1"})
		var got []string
		for _, d := range daemons {
			got = append(got, fmt.Sprintf("%s %s %v %q %v", d.Spec.Name, d.Spec.Command[2], d.Spec.Port, d.Spec.Ready.Kind, d.Spec.EnvFiles))
		}
		if !fromProcfile || !slices.Equal(got, want) {
			t.Errorf("%s: got %q", name, got)
		}
	}
	if daemons, _ := starterOf(t, map[string]string{"Procfile": procfile, ".env/bin/python": ""}); daemons[0].Spec.EnvFiles != nil {
		t.Error("a virtualenv named .env became an env file")
	}
}

func TestProcfileErrors(t *testing.T) {
	for line, want := range map[string]string{
		"node server.js": "write NAME: COMMAND",
		"worker:":        "write NAME: COMMAND",
		"web: again":     "already declared on line 1",
		"my app: x":      "not a valid name",
		"a: caf\xe9":     "not UTF-8",
	} {
		_, _, err := Starter(home(t, map[string]string{"Procfile": "web: x\n" + line}))
		if err == nil || !strings.Contains(err.Error(), "/Procfile:2: ") || !strings.Contains(err.Error(), want) {
			t.Errorf("%q: got %v, want %s", line, err, want)
		}
	}
}

func FuzzProcfile(f *testing.F) {
	for _, seed := range []string{"web: x $PORT\nrelease: y", "a: \"'\\\x7f\t{port}", "a: '''\n# b", ":"} {
		f.Add([]byte(seed))
	}
	f.Fuzz(func(t *testing.T, data []byte) {
		text, _ := textfile.Decode(data)
		processes, _ := parseProcfile("Procfile", text)
		set, err := parseText(daemonsOf(processes, ""))
		must(t, err)
		for _, p := range processes {
			if d, _ := set.Lookup(p.name); p.name != "release" && !slices.Equal(d.Spec.Command, shell(p.command)) {
				t.Errorf("%q became %q", p.command, d.Spec.Command)
			}
		}
	})
}
