package e2e

import (
	"testing"

	"github.com/toolctl-dev/toolctl/internal/testing/testenv"
	"github.com/toolctl-dev/toolctl/supervisor"
)

// typist runs a command on a terminal. Its first argument is a JSON list that
// alternates between a text to wait for and a text to type.
const typist = `import json, os, pty, sys
pid, fd = pty.fork()
if pid == 0:
    os.execv(sys.argv[2], sys.argv[2:])
steps, seen = json.loads(sys.argv[1]), b""
try:
    while chunk := os.read(fd, 999):
        seen += chunk
        sys.stdout.buffer.write(chunk)
        sys.stdout.flush()
        if steps and steps[0].encode() in seen:
            os.write(fd, steps[1].encode())
            steps, seen = steps[2:], b""
except OSError:
    pass
sys.exit(os.waitstatus_to_exitcode(os.waitpid(pid, 0)[1]))`

func TestRunOnATerminalGivesTheProgramTheInput(t *testing.T) {
	testenv.Need(t, "python3")
	on(t, []backend{detached}, func(w *world) {
		w.write("app.py", "import os, time\nprint('terminal:', os.isatty(0))\nbreakpoint()\nprint('serving', flush=True)\ntime.sleep(600)\n")
		w.write("toolctl.toml", "[daemon.d]\ncommand = [\"python3\", \"app.py\"]\n[task.ask]\ncommand = 'echo status?; read n; exit $n'\n")
		typing := func(name string, steps ...string) result {
			return capture(w.command("python3", "-c", typist, quote(steps), w.toolctl, "run", name))
		}
		w.expect(typing("d", "(Pdb) ", "p 6 * 7\n", "42", "continue\n", "serving", "\x03"), 0, "terminal: True")
		if st := w.status(); st.State != supervisor.Stopped || st.Restarts != 0 {
			w.Fatalf("after Ctrl-C: %+v", st)
		}
		w.expect(typing("ask", "status?", "9\n"), 9)
	})
}
