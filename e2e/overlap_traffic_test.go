package e2e

import (
	"cmp"
	"fmt"
	"io"
	"strings"
	"sync"
	"sync/atomic"
	"testing"

	"github.com/toolctl-dev/toolctl/internal/sys/text"
	"github.com/toolctl-dev/toolctl/internal/testing/testenv"
	"github.com/toolctl-dev/toolctl/supervisor"
)

// server is a real one, and the file that holds its code.
type server struct {
	keys, file string
	// source returns the file for a version, with a line of Python that runs first.
	source func(version int, first string) string
}

func application(version int, first string) string {
	return fmt.Sprintf("import os, time\n%s\ndef app(env, start):\n    start('200 OK', [('Content-Type', 'text/plain')])\n    return [b'version %d']\n", first, version)
}

var servers = map[string]server{
	// gunicorn sends READY=1 before it has loaded the application.
	"gunicorn": {keys: `command = "gunicorn app:app"` + "\n" + `ready = "notify"`, file: "app.py", source: application},
	"http.server": {
		keys: `command = ["sh", "serve.sh", "{port}"]` + "\n" + `port = "auto"` + "\n" + `activation = "proxy"`,
		file: "serve.sh",
		source: func(version int, first string) string {
			return fmt.Sprintf("python3 -IS -c 'import os, time; %[1]s' || exit\nmkdir -p %[2]d && echo version %[2]d >%[2]d/index.html\n"+
				"cd %[2]d && exec python3 %[3]s $1\n", first, version, text.Shell(pythonServer()...))
		},
	},
}

func getVersion(address string) (string, error) {
	conn, err := dial(address)
	if err != nil {
		return "", err
	}
	defer conn.Close()
	if _, err := io.WriteString(conn, "GET / HTTP/1.0\r\n\r\n"); err != nil {
		return "", err
	}
	data, err := io.ReadAll(conn)
	head, body, _ := strings.Cut(string(data), "\r\n\r\n")
	if err == nil && (!strings.Contains(head, " 200 ") || !strings.HasPrefix(body, "version ")) {
		err = fmt.Errorf("the answer is %q", data)
	}
	return strings.TrimSpace(body), err
}

// A long run makes 20 upgrades with each server on each backend. A short one
// makes six without a manager, with each kind of failure once.
func TestUpgradesUnderTrafficFailNoRequest(t *testing.T) {
	t.Parallel()
	testenv.Need(t, "gunicorn")
	for name, s := range servers {
		backends := append([]backend{detached}, managed[:scaled(0, len(managed))]...)
		t.Run(name, func(t *testing.T) { on(t, backends, func(w *world) { w.upgradeUnderTraffic(s) }) })
	}
}

func (w *world) upgradeUnderTraffic(s server) {
	address := tcp()
	declare := func(timeout string) {
		w.write("toolctl.toml", fmt.Sprintf("[daemon.d]\n%s\nsockets = { http = %s }\noverlap = true\nstop_timeout = \"20s\"\nstart_timeout = %q\n", s.keys, quote(address), timeout))
	}
	declare("20s")
	w.write(s.file, s.source(0, "pass"))
	serving := w.up()

	var (
		clients sync.WaitGroup
		served  atomic.Int64
		done    atomic.Bool
	)
	defer clients.Wait()
	defer done.Store(true)
	for range scaled(1, 2) {
		clients.Go(func() {
			for ; !done.Load(); served.Add(1) {
				if _, err := getVersion(address); err != nil {
					w.Errorf("request %d failed: %v", served.Load(), err)
					return
				}
			}
		})
	}
	broken := []struct{ code, reason string }{
		{`raise ValueError("a mistake")`, "a mistake"},
		{"time.sleep(600)", "not ready within"},
		{"os.killpg(0, 9)", "killed by SIGKILL"},
	}
	upgrades := scaled(6, 20)
	for version := 1; version <= upgrades; version++ {
		if version%2 == 1 {
			fault := broken[version/2%len(broken)]
			if w.write(s.file, s.source(version, fault.code)); w.backend == detached && strings.Contains(fault.code, "sleep") {
				declare("1s") // with a manager, that would be a change of the unit
			}
			w.expect(w.try("start"), 1, "the upgrade failed", fault.reason)
			if st := w.status(); st.State != supervisor.Ready || st.PID != serving.PID || st.Stale != supervisor.Stale {
				w.Fatalf("after the broken version %d: %+v", version, st)
			}
			continue
		}
		declare("20s")
		w.write(s.file, s.source(version, "pass"))
		w.expect(w.try("start"), 0, "restarted")
		serving = w.awaitStatus("done with the upgrade", func(st supervisor.Status) bool { return st.PreviousPID == 0 })
		if body, err := getVersion(address); err != nil || body != fmt.Sprint("version ", version) || serving.Stale != supervisor.Fresh {
			w.Fatalf("after version %d: %q, %v, %+v", version, body, err, serving)
		}
	}
	w.Logf("%d requests over %d upgrades", served.Load(), upgrades)
}

func TestPortThatOpensBeforeTheApplicationLoadsDoesNotTakeOver(t *testing.T) {
	testenv.Need(t, "gunicorn")
	t.Parallel()
	for name, keys := range map[string][]string{"proxy": proxied(tcp()), "port": {`port = "auto"`}} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			w := newWorld(t, detached)
			w.write("toolctl.toml", "[daemon.d]\ncommand = \"gunicorn -b 127.0.0.1:{port} app:app\"\noverlap = true\n"+strings.Join(keys, "\n"))
			w.write("app.py", application(1, "pass"))
			old := w.up()
			address := cmp.Or(old.Sockets["a"], portAddress(old.Port))
			must(getVersion(address))
			w.write("app.py", application(2, "time.sleep(1); raise ValueError('a late mistake')"))
			w.expect(w.try("start"), 1, "the upgrade failed", "a late mistake")
			if body, err := getVersion(address); body != "version 1" {
				w.Fatalf("%q, %v", body, err)
			}
		})
	}
}

func TestBusyProgramIsNotReplacedByOneThatIsStillLoading(t *testing.T) {
	testenv.Need(t, "gunicorn")
	on(t, []backend{detached}, func(w *world) {
		address := tcp()
		w.write("toolctl.toml", "[daemon.d]\n"+servers["gunicorn"].keys+"\noverlap = true\nsockets = { http = "+quote(address)+" }")
		w.write("app.py", application(1, "pass"))
		w.up()
		must(getVersion(address))
		slow := must(dial(address)) // the only worker waits for its request
		defer slow.Close()
		w.write("app.py", application(2, "time.sleep(3); raise ValueError('a late mistake')"))
		w.expect(w.try("start"), 1, "the upgrade failed", "a late mistake")
		slow.Close()
		if body, err := getVersion(address); body != "version 1" {
			w.Fatalf("%q, %v", body, err)
		}
	})
}

// The server is woken for each connection, and blocks in accept if the other program takes it.
const blockingServer = `import os, select, signal, socket
stopping = []
signal.signal(signal.SIGTERM, lambda *_: stopping.append(1))
listener = socket.socket(fileno=3)
while not stopping:
    if select.select([listener], [], [], 0.05)[0]:
        conn, _ = listener.accept()
        conn.recv(100)
        conn.sendall(b"%d\n" % os.getpid())
        conn.close()
`

func TestOverlapOnABlockingSocket(t *testing.T) {
	testenv.Need(t, "python3")
	on(t, []backend{detached}, func(w *world) {
		address := w.dir + "/a.sock"
		w.write("server.py", blockingServer)
		w.write("toolctl.toml", "[daemon.d]\ncommand = \"python3 -IS server.py\"\noverlap = true\nstop_timeout = \"10m\"\nsockets = { a = \"a.sock\" }")
		w.up()
		for range 3 {
			w.run("restart")
			if st := w.awaitStatus("done with the upgrade", func(st supervisor.Status) bool { return st.PreviousPID == 0 }); w.pidAt(address) != st.PID {
				w.Fatalf("%+v", st)
			}
		}
	})
}
