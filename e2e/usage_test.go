package e2e

import (
	"encoding/json"
	"fmt"
	"testing"

	"github.com/toolctl-dev/toolctl/internal/testing/testenv"
	"github.com/toolctl-dev/toolctl/supervisor"
)

func TestUsageCoversEveryProcessOfADaemon(t *testing.T) {
	// A child uses processor time and ends. Then a grandchild with a session of its own holds memory.
	const program = `import os, sys, time
if os.fork() == 0:
    while time.process_time() < 0.3: pass
    sys.exit()
os.wait()
if os.fork() == 0 and os.fork() == 0:
    os.setsid()
    held = b"x" * (64 << 20)
time.sleep(600)`
	testenv.Need(t, "python3")
	on(t, []backend{detached, transient}, func(w *world) {
		w.write("toolctl.toml", "[daemon.d]\ncommand = "+quote([]string{"python3", "-c", program})+"\n"+sleeper)
		w.run("start")
		testenv.Eventually(w, "the usage covers both", func() error {
			var used []supervisor.Usage
			w.check(json.Unmarshal([]byte(w.run("status", "--usage", "--json").stdout), &used))
			if d, other := used[0], used[1]; d.MemoryBytes < 64<<20 || d.MemoryBytes > 128<<20 || d.CPUSeconds < 0.25 || other.MemoryBytes == 0 || other.MemoryBytes > 32<<20 {
				return fmt.Errorf("%+v", used)
			}
			return nil
		})
	})
}
