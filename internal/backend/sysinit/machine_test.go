package sysinit

import (
	"encoding/json"
	"fmt"
	"net"
	"os"
	"os/exec"
	"path/filepath"
	"runtime"
	"strings"
	"testing"
	"time"

	"github.com/toolctl-dev/toolctl/internal/cli/manifest"
	"github.com/toolctl-dev/toolctl/internal/testing/testenv"
)

const (
	machineVariable = "TOOLCTL_TEST_MACHINE"
	testerID        = 4242
	// awkward has what shells, systemd and the library's templates would each expand.
	awkward = "/srv/o'b  \"$x\" 5%h `id` * {{Path}} \\n"
	socket  = "/srv/sockets/web"
)

func TestMain(m *testing.M) {
	testenv.Plain(m, testenv.Program{Name: "toolctl", Package: "./cmd/toolctl"}, testenv.Program{Name: "answer", Package: "./testdata/answer"})
}

// onMachines runs body once for each init system, in a copy of this process on
// a throwaway machine. Nothing else may install a service.
func onMachines(t *testing.T, body func(t *testing.T, init string), inits ...string) {
	if runtime.GOOS != "linux" {
		t.Skip("only Linux has the namespaces")
	}
	inside := os.Getenv(machineVariable) != ""
	if !inside {
		t.Parallel()
	} else if !exists("/run/overlay/etc") {
		t.Fatal(machineVariable + " is set outside a throwaway machine")
	}
	for _, init := range inits {
		t.Run(init, func(t *testing.T) {
			if inside {
				body(t, init)
				return
			}
			t.Parallel()
			if os.Geteuid() != 0 {
				testenv.Skip(t, "only root can make a throwaway machine")
			}
			testenv.Need(t, "unshare", "setpriv", "systemd-analyze")
			cmd := exec.Command("testdata/machine", init, os.Args[0], "-test.v", "-test.timeout=5m", "-test.run=^"+strings.ReplaceAll(t.Name(), "/", "$/^")+"$")
			cmd.Env = append(os.Environ(), machineVariable+"="+init, "TMPDIR=/var/tmp", "GORACE=atexit_sleep_ms=0")
			if init == openrcInit && os.Getenv("OPENRC_ROOT") == "" {
				testenv.Skip(t, "it needs OPENRC_ROOT=$(internal/backend/sysinit/testdata/fetch-openrc)")
			}
			if out, err := cmd.CombinedOutput(); err != nil || !strings.Contains(string(out), "--- PASS: "+t.Name()) {
				t.Fatalf("%v\n%s", err, out)
			}
		})
	}
}

func must[T any](value T, err error) func(*testing.T) T {
	return func(t *testing.T) T {
		t.Helper()
		check(t, err)
		return value
	}
}

func check(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func wantError(t *testing.T, err error, parts ...string) {
	t.Helper()
	for _, part := range parts {
		if err == nil || !strings.Contains(err.Error(), part) {
			t.Fatalf("error = %v, want one with %q", err, part)
		}
	}
}

// declare writes a manifest whose daemon "web" runs answer, and asks for it as the tester.
func declare(t *testing.T, dir, argument string, keys ...string) Request {
	t.Helper()
	path := filepath.Join(dir, "toolctl.toml")
	check(t, os.MkdirAll(dir, 0o755))
	content := fmt.Sprintf("[daemon.web]\ncommand = [%q, %q]\n%s\n", testenv.Bin("answer"), argument, strings.Join(keys, "\n"))
	check(t, os.WriteFile(path, []byte(content), 0o644))
	web, _ := must(manifest.Load(manifest.Options{Config: path}))(t).Lookup("web")
	return Request{Spec: web.Spec, Manifest: path, Keeper: testenv.Bin("toolctl"), User: "tester"}
}

// serving is declare with a socket to ask, on a throwaway machine.
func serving(t *testing.T, argument string, keys ...string) Request {
	t.Helper()
	check(t, os.MkdirAll(filepath.Dir(socket), 0o755))
	check(t, os.Chown(filepath.Dir(socket), testerID, testerID))
	return declare(t, awkward, argument, append(keys, fmt.Sprintf("sockets = { main = %q }", socket))...)
}

type answer struct {
	UID, PID  int
	Args, Env []string
}

func ask(t *testing.T) (a answer) {
	t.Helper()
	conn := must(net.Dial("unix", socket))(t)
	defer conn.Close()
	check(t, conn.SetDeadline(time.Now().Add(time.Minute)))
	check(t, json.NewDecoder(conn).Decode(&a))
	return a
}

// asTester runs toolctl with no settings at all, and returns what it printed.
func asTester(req Request, args ...string) string {
	cmd := exec.Command("setpriv", append([]string{"--reuid=4242", "--regid=4242", "--clear-groups", req.Keeper}, append(args, "web")...)...)
	cmd.Dir, cmd.Env = filepath.Dir(req.Manifest), []string{}
	out, _ := cmd.CombinedOutput()
	return string(out)
}

// administer does what the notes tell an administrator to.
func administer(t *testing.T, init string, req Request, verb string) error {
	switch name := serviceName(req.Spec); init {
	case sysvInit:
		return run(t.Context(), initDir+"/"+name, verb)
	case openrcInit:
		return run(t.Context(), "rc-service", name, verb)
	default:
		return run(t.Context(), "systemctl", verb, name)
	}
}

// boot starts whatever is enabled, as the init system would.
func boot(t *testing.T, init string) {
	t.Helper()
	check(t, run(t.Context(), "sh", "-ec", map[string]string{
		sysvInit:   `for script in /etc/rc2.d/S*toolctl*; do "$script" start; done`,
		openrcInit: "openrc default",
		"systemd":  "systemctl start multi-user.target",
	}[init]))
}

// traces lists every file and link of toolctl's in /etc.
func traces(t *testing.T) string {
	return must(tool(t.Context(), "find", "/etc", "-name", "*toolctl-*"))(t)
}
