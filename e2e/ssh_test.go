package e2e

import (
	"bufio"
	"fmt"
	"io"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strconv"
	"strings"
	"testing"

	"github.com/toolctl-dev/toolctl/internal/sys/text"
	"github.com/toolctl-dev/toolctl/internal/testing/testenv"
)

// sshd starts a server on loopback that admits this user with a key of its own.
// It returns a way to run a shell command there, in the project.
func (w *world) sshd() (ssh func(script string) *exec.Cmd) {
	const server = "/usr/sbin/sshd"
	testenv.Need(w, server, "ssh", "ssh-keygen")
	key, known, port := filepath.Join(w.root, "key"), filepath.Join(w.root, "known_hosts"), freePort()
	w.expect(capture(w.command("ssh-keygen", "-q", "-t", "ed25519", "-N", "", "-f", key)), 0)
	w.check(os.WriteFile(known, append([]byte("* "), must(os.ReadFile(key+".pub"))...), 0o600))
	daemon := w.command(server, "-D", "-f", os.DevNull, "-E", filepath.Join(w.root, "sshd.log"), "-h", key, "-o", "ListenAddress="+portAddress(port),
		"-o", "AuthorizedKeysFile="+key+".pub", "-o", "StrictModes=no", "-o", "PidFile=none", "-o", "PasswordAuthentication=no")
	w.check(daemon.Start())
	w.Cleanup(func() { _, _ = daemon.Process.Kill(), daemon.Wait() })
	testenv.Eventually(w, "sshd listens", func() error {
		conn, err := dial(portAddress(port))
		if err != nil {
			log, _ := os.ReadFile(filepath.Join(w.root, "sshd.log"))
			return fmt.Errorf("%w: %s", err, log)
		}
		return conn.Close()
	})
	return func(script string) *exec.Cmd {
		env := slices.Concat([]string{"export"}, w.env, []string{"PATH=" + filepath.Dir(testenv.Bin("toolctl")) + ":/usr/bin:/bin"})
		return w.command("ssh", "-F", os.DevNull, "-T", "-i", key, "-p", strconv.Itoa(port), "-o", "BatchMode=yes", "-o", "IdentitiesOnly=yes",
			"-o", "KexAlgorithms=curve25519-sha256", "-o", "UserKnownHostsFile="+known, "127.0.0.1",
			fmt.Sprintf("%s; cd %s && %s", text.Shell(env...), text.Shell(w.dir), script))
	}
}

func TestDaemonOutlivesItsSSHConnection(t *testing.T) {
	hostedAndNative(t, inProcess, func(w *world) {
		w.declare(`port = "auto"`)
		w.setenv("TOOLCTL_BACKEND=" + w.backend.name())
		ssh := w.sshd()

		link := ssh("echo $$ >relay; exec toolctl stdio d")
		in, out := must(link.StdinPipe()), must(link.StdoutPipe())
		w.check(link.Start())
		_, _ = io.WriteString(in, "pid\n")
		answer, err := bufio.NewReader(out).ReadString('\n')
		w.check(err)
		if want := fmt.Sprintln(w.status().PID); answer != want {
			w.Fatalf("the first bytes on a cold link are %q, want %q", answer, want)
		}
		relay := w.identify(must(strconv.Atoi(strings.TrimSpace(string(must(os.ReadFile(filepath.Join(w.dir, "relay"))))))))
		_, _ = link.Process.Kill(), link.Wait()
		testenv.Eventually(w, "the relay has gone with its link", func() error {
			if relay.Alive() {
				return fmt.Errorf("process %d lives", relay.PID)
			}
			return nil
		})

		// The count is answered only after the end of the input has come through.
		link = ssh("toolctl stdio d")
		link.Stdin = strings.NewReader("pid\ncount\n" + strings.Repeat("\x00\r\n\xff", 250_000))
		if got, want := w.expect(capture(link), 0).stdout, answer+"1000000\n"; got != want {
			w.Fatalf("a new link gave %q, want %q", got, want)
		}
		w.expectStarts(1)

		// The shell and sshd both wait for everyone who holds their pipes.
		w.run("stop")
		w.expect(capture(ssh(`x=$(toolctl start 2>&1) && echo returned`)), 0, "returned")
		w.pidAt(portAddress(w.status().Port))
		w.expectStarts(2)
	})
}
