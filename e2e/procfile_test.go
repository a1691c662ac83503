package e2e

import (
	"io"
	"net/http"
	"path/filepath"
	"strings"
	"syscall"
	"testing"

	"github.com/toolctl-dev/toolctl/internal/testing/testenv"
)

// Like Rails's server, it takes its port from $PORT. Its output is buffered, as
// Python's is by default.
const railsServer = `#!/usr/bin/env python3
import http.server, os, socketserver
class Handler(http.server.BaseHTTPRequestHandler):
    def do_GET(self):
        self.send_response(200)
        self.end_headers()
        self.wfile.write(" ".join(os.environ[n] for n in ("RUBY_DEBUG_OPEN", "DATABASE_URL", "MAIL_FROM")).encode())
server = socketserver.TCPServer(("127.0.0.1", int(os.environ["PORT"])), Handler)
print("Listening")
server.serve_forever()
`

func TestAProcfileAndItsEnvFileRunWithoutAnEdit(t *testing.T) {
	testenv.Need(t, "python3")
	on(t, []backend{detached, transient, job}, func(w *world) {
		address := tcp()
		_, port, _ := strings.Cut(address, ":")
		w.write("Procfile", "web: exit 1\n")
		w.write("Procfile.dev", "web: env RUBY_DEBUG_OPEN=true ./rails server\njs: ./watcher build --watch\n")
		w.write(".env", "# Copied from .env.example\r\nAPP_NAME='My Shop'\r\nPORT="+port+"\r\nexport DB_PORT=5432\r\n"+
			"DATABASE_URL=\"postgres://${DB_HOST:-localhost}:${DB_PORT}/shop\"\r\nMAIL_FROM=\"${APP_NAME}\" # the sender\r\n")
		w.check(testenv.WriteProgram(filepath.Join(w.dir, "rails"), []byte(railsServer)))
		// Like esbuild, it ends at the end of its input.
		w.check(testenv.WriteProgram(filepath.Join(w.dir, "watcher"), []byte("#!/bin/sh\necho watching\nexec cat\n")))

		w.expect(w.try("init"), 0, "Procfile.dev")
		up := w.startUp(nil)
		up.shows("web | Listening")
		up.shows("js  | watching")
		response := must(http.Get("http://" + address))
		defer response.Body.Close()
		if got := string(must(io.ReadAll(response.Body))); got != "true postgres://localhost:5432/shop My Shop" {
			w.Errorf("the server has %q", got)
		}
		up.shows("js  | ==> ready")
		up.shows("web | ==> ready")
		for _, st := range w.statuses() {
			if st.PID == 0 || st.Name == "web" && portAddress(st.Port) != address {
				w.Errorf("%+v", st)
			}
		}
		up.end(syscall.SIGINT, 0)
	})
}
