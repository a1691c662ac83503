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
	starter, err := NewStarter(home(t, files), "")
	must(t, err)
	set, err := parseText(string(starter.Content))
	must(t, err)
	return set.All(), starter.Procfile != ""
}

func TestStarterWithoutProcesses(t *testing.T) {
	for _, files := range []map[string]string{nil, {"Procfile": ""}} {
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
		`release ./migrate {0 0} "" [/p/.env]`,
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

func TestStarterFindsThePort(t *testing.T) {
	const auto, none = 20000, 0
	for _, c := range []struct {
		procfile, env string
		want          []int
	}{
		{"web: bin/rails server", "", []int{auto}},
		{"web: bin/rails server", "PORT=4000", []int{4000}},
		{"web: bin/rails server", "BASE=4000\nPORT=${BASE}", []int{4000}},
		{"web: bin/rails server", "PORT=", []int{auto}},
		{"api: serve $PORT\nweb: serve -p ${PORT:-3000}", "PORT=4000", []int{auto, 4000}},
		{"a: x\nb: serve $PORT\nc: serve $PORT", "PORT=4000", []int{none, 4000, auto}},
		{"web: env RUBY_DEBUG_OPEN=true bin/rails server -p 3000", "PORT=4000", []int{3000}},
		{"web: unset PORT && bin/rails server", "PORT=4000", []int{none}},
		{"web: PORT=3001 npm start", "", []int{3001}},
		{"web: export PORT=3001; serve $PORT", "", []int{3001}},
		{"web: uvicorn app:app --host 0.0.0.0 --port=8001", "", []int{8001}},
		{"web: uvicorn app:app --port $APP_PORT", "APP_PORT=8002", []int{8002}},
		{"web: uvicorn app:app --port ${APP_PORT:-8003}", "", []int{8003}},
		{"web: gunicorn -w 4 -b :8004 app:app", "", []int{8004}},
		{"web: puma -b 'tcp://127.0.0.1:8005'", "", []int{8005}},
		{"web: ./manage.py runserver --noreload 0:8006", "", []int{8006}},
		{"web: python3 -m http.server 8007", "", []int{8007}},
		{"web: python3 -m http.server --bind 127.0.0.1 8008", "", []int{8008}},
		{"web: php -S localhost:8009 -t public", "", []int{8009}},
		{"web: pg_isready -p 5432 && serve -p 8010", "", []int{8010}},
		{"web: pg_isready -p 5432 && bin/rails server", "", []int{auto}},
		{"web: DB_PORT=5432 serve --redis localhost:6379 --db-port 5432 -w 4", "", []int{auto}},
		{"tunnel: ssh -p 22 host", "", []int{none}},
	} {
		daemons, _ := starterOf(t, map[string]string{"Procfile": c.procfile, ".env": c.env})
		var got []int
		for _, d := range daemons {
			got = append(got, d.Spec.Port.Min)
		}
		if !slices.Equal(got, c.want) {
			t.Errorf("%q with %q: got the ports %v, want %v", c.procfile, c.env, got, c.want)
		}
	}
}

func TestStarterChoosesItsProcfile(t *testing.T) {
	dir := home(t, map[string]string{"Procfile": "a: x", "Procfile.dev": "b: x", "ci/Procfile.test": "c: x"})
	for named, want := range map[string]string{"": "[daemon.b]", dir + "/Procfile": "[daemon.a]", dir + "/ci/Procfile.test": "[daemon.c]"} {
		if starter, err := NewStarter(dir, named); err != nil || !strings.Contains(string(starter.Content), want) {
			t.Errorf("%q: got %s, %v", named, starter.Content, err)
		}
	}
	if _, err := NewStarter(dir, dir+"/absent"); err == nil || !strings.Contains(err.Error(), "absent: does not exist") {
		t.Errorf("got %v", err)
	}
}

func TestStarterWarnsOfAnEnvFileThatItCannotRead(t *testing.T) {
	starter, err := NewStarter(home(t, map[string]string{"Procfile": "a: x", ".env": "A=1\nhunter2"}), "")
	must(t, err)
	if got := strings.Join(starter.Warnings, "\n"); !strings.Contains(got, "/.env:2: ") || strings.Contains(got, "hunter2") || strings.Contains(string(starter.Content), "\nenv_file") {
		t.Errorf("got the warnings %q and\n%s", got, starter.Content)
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
		_, err := NewStarter(home(t, map[string]string{"Procfile": "web: x\n" + line}), "")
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
		set, err := parseText(tablesOf(processes, "", nil))
		must(t, err)
		for _, p := range processes {
			if d, _ := set.Lookup(p.name); !slices.Equal(d.Spec.Command, shell(p.command)) {
				t.Errorf("%q became %q", p.command, d.Spec.Command)
			}
		}
	})
}
