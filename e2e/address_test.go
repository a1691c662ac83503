package e2e

import (
	"net"
	"strconv"
	"strings"
	"testing"

	"github.com/toolctl-dev/toolctl/internal/testing/testenv"
)

func TestPrintedAddressesAnswer(t *testing.T) {
	testenv.Need(t, "python3")
	const server = `import socket, sys
s = socket.create_server((sys.argv[1], int(sys.argv[2])), family=socket.AF_INET6 if ":" in sys.argv[1] else socket.AF_INET)
while True:
    c = s.accept()[0]
    c.recv(999)
    c.sendall(b"HTTP/1.0 200 OK\r\n\r\n")
    c.close()`
	on(t, []backend{detached}, func(w *world) {
		host := "::1" // as programs do that bind "localhost"
		if l, err := net.Listen("tcp6", "[::1]:0"); err != nil {
			host = "127.0.0.1"
		} else {
			l.Close()
		}
		w.write("toolctl.toml", "[daemon.d]\nport = \"auto\"\nready = { http = \"/\" }\ncommand = "+quote([]string{"python3", "-c", server, host, "{port}"})+"\n"+
			sleeper+"port = \"auto\"\nready = \"started\"\n")
		r := w.run("start")
		all := w.statuses()
		address := net.JoinHostPort(host, strconv.Itoa(all[0].Port))
		if all[0].URL != "http://"+address || all[0].Address != address || all[1].Address != "" || all[1].URL != "" {
			w.Fatalf("%+v", all)
		}
		for _, r := range []result{r, w.run("status")} {
			if w.expect(r, 0, "http://"+address, "port="+strconv.Itoa(all[1].Port)); strings.Contains(r.stdout, portAddress(all[1].Port)) {
				w.Fatalf("a dead address is shown: %s", r)
			}
		}
	})
}

func TestDaemonThatHoldsAnAddressIsNamed(t *testing.T) {
	on(t, []backend{detached, transient}, func(w *world) {
		port := strconv.Itoa(freePort())
		asPort, asSocket := "port = "+port, "sockets = { http = "+port+" }"
		for _, held := range []string{asPort, asSocket} {
			if w.declare(held); held == asPort {
				w.run("start")
			} else if w.arm(); w.status().URL != "http://127.0.0.1:"+port {
				w.Fatalf("%+v", w.status())
			}
			for _, wanted := range []string{asPort, asSocket} {
				w.write("../second/toolctl.toml", sleeper+wanted+"\n")
				for _, command := range []string{"start", "up", "run"} {
					r := w.expect(w.try(command, "other", "--config", "../second/toolctl.toml"), 1, "the daemon d of the project "+w.dir)
					if strings.Contains(r.stdout+r.stderr, "another program") {
						w.Fatal(r)
					}
				}
			}
			w.run("stop")
		}
	})
}
