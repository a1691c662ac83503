package e2e

import (
	"fmt"
	"io"
	"net/http"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"github.com/toolctl-dev/toolctl/internal/testing/testenv"
	"github.com/toolctl-dev/toolctl/supervisor"
)

const gunicornApp = `import os, time
def app(environ, start_response):
    if environ["PATH_INFO"] == "/slow":
        with open("../journal", "a") as f:
            print("serving slowly", file=f)
        while os.path.exists("../hold"):
            time.sleep(0.02)
    start_response("200 OK", [])
    return [f"{os.environ['MODE']} {os.getppid()} %s".encode()]
`

func get(url string) string {
	client := http.Client{Timeout: time.Minute, Transport: &http.Transport{DisableKeepAlives: true}}
	resp, err := client.Get(url)
	if err != nil {
		return err.Error()
	}
	defer resp.Body.Close()
	body, _ := io.ReadAll(resp.Body)
	return string(body)
}

func TestGunicornBehindAVariableReloadsWithARequestInFlight(t *testing.T) {
	testenv.Need(t, "gunicorn")
	on(t, []backend{detached, installed}, func(w *world) {
		address := tcp()
		w.write("app.py", fmt.Sprintf(gunicornApp, "old"))
		w.write("toolctl.toml", "[daemon.d]\ncommand = \"MODE=dev gunicorn app:app\"\nready = \"notify\"\nsockets = { http = "+quote(address)+" }\n")
		pid := w.up().PID
		release, slow := w.setControlFile("hold", ""), make(chan string, 1)
		go func() { slow <- get("http://" + address + "/slow") }()
		w.awaitJournal("serving", 1)
		w.write("app.py", fmt.Sprintf(gunicornApp, "newer"))
		w.run("reload", "d")
		if got := get("http://" + address); got != fmt.Sprintf("dev %d newer", pid) {
			w.Errorf("after the reload of process %d: %s", pid, got)
		}
		if release(); <-slow != fmt.Sprintf("dev %d old", pid) || w.status().PID != pid {
			w.Errorf("the request in flight has failed: %+v", w.status())
		}
	})
}

func TestSSHAgentRecoversFromAKill(t *testing.T) {
	testenv.Need(t, "ssh-agent", "ssh-add")
	on(t, everywhere, func(w *world) {
		w.write("toolctl.toml", "[daemon.d]\ncommand = \"ssh-agent -D -a agent.sock\"\nready = { socket = \"agent.sock\" }\n")
		pid := w.up().PID
		w.kill(pid)
		if st := w.awaitSuccessor(pid); st.Restarts != 1 {
			w.Fatalf("%+v", st)
		}
		w.setenv("SSH_AUTH_SOCK=" + filepath.Join(w.dir, "agent.sock"))
		w.expect(capture(w.command("ssh-add", "-l")), 1, "no identities")
	})
}

func TestDaemonComesBackAfterItsDatabaseWasAwayForSixSeconds(t *testing.T) {
	testenv.Need(t, "redis-server", "redis-cli")
	on(t, []backend{detached, transient, job}, func(w *world) {
		w.write("toolctl.toml", `[daemon.db]
command = "redis-server --port 0 --unixsocket db.sock --save ''"
ready = { socket = "db.sock" }
[daemon.d]
command = "redis-cli -s db.sock ping && redis-cli -s db.sock subscribe news"
ready = { log = "PONG" }
restart = "always"
`)
		w.run("start", "db")
		w.run("start", "d")
		w.run("stop", "db")
		away := time.Now()
		if st := w.await(supervisor.Failed); !strings.Contains(st.Reason, "next try in") || st.NextTry.Before(away) {
			w.Fatalf("%+v", st)
		}
		time.Sleep(time.Until(away.Add(6 * time.Second)))
		w.run("start", "db")
		if st := w.await(supervisor.Ready); !st.NextTry.IsZero() {
			w.Fatalf("%+v", st)
		}
	})
}
