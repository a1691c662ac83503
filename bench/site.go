package main

import (
	"bytes"
	"cmp"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"runtime"
	"slices"
	"strconv"
	"strings"
	"syscall"
	"time"
)

const (
	module = "github.com/toolctl-dev/toolctl"
	// labVariable tells this program that it runs inside a session, and where.
	labVariable = "TOOLCTL_BENCH_LAB"
	// systemPath is the PATH of a session: the peers are the distribution's.
	systemPath = "/usr/sbin:/usr/bin:/sbin:/bin"
)

// A peer is a program of another project, where Debian puts it.
type peer struct{ path, debian string }

var (
	systemctl       = peer{"/bin/systemctl", "systemd"}
	systemdRun      = peer{"/usr/bin/systemd-run", "systemd"}
	socketProxyd    = peer{"/lib/systemd/systemd-socket-proxyd", "systemd"}
	startStopDaemon = peer{"/sbin/start-stop-daemon", "dpkg"}
	supervisord     = peer{"/usr/bin/supervisord", "supervisor"}
	s6              = peer{"/usr/bin/s6-supervise", "s6"}
	python          = peer{"/usr/bin/python3", "python3"}
	gcc             = peer{"/usr/bin/gcc", "gcc"}
	openssl         = peer{"/usr/bin/openssl", "openssl"}
)

func findPeers(chosen []benchmark) error {
	if runtime.GOOS != "linux" {
		return errors.New("the peers run only on Linux")
	}
	needed := []peer{systemctl, systemdRun}
	for _, b := range chosen {
		needed = append(needed, b.peers...)
	}
	var missing []error
	for i, p := range needed {
		if _, err := exec.LookPath(p.path); err != nil && slices.Index(needed, p) == i {
			missing = append(missing, fmt.Errorf("%s is missing: install the Debian package %s", p.path, p.debian))
		}
	}
	return errors.Join(missing...)
}

// A site holds the programs of one run, and starts its sessions.
type site struct {
	dir     string
	source  string
	sudo    []string // empty for root
	wrapper string
}

func newSite(ctx context.Context) (*site, error) {
	source, err := exec.CommandContext(ctx, "go", "list", "-m", "-f", "{{.Dir}}", module).Output()
	if err != nil {
		return nil, fmt.Errorf("cannot find toolctl's source; run this in its bench directory: %w", err)
	}
	s := &site{source: strings.TrimSpace(string(source))}
	s.wrapper = filepath.Join(s.source, "internal/testing/testenv/with-user-manager")
	if os.Geteuid() != 0 {
		s.sudo = []string{"sudo", "--non-interactive"}
	}
	if out, err := s.asRoot(ctx, "bash", s.wrapper, "--check").CombinedOutput(); err != nil {
		return nil, fmt.Errorf("a private user manager takes root, or sudo without a password: %s (%w)", bytes.TrimSpace(out), err)
	}
	parent, err := filepath.Abs(cmp.Or(os.Getenv("TMPDIR"), "/var/tmp"))
	if err != nil {
		return nil, err
	}
	s.dir, err = os.MkdirTemp(parent, "toolctl-bench")
	return s, err
}

// asRoot drops the caller's environment, which could favour one side.
func (s *site) asRoot(ctx context.Context, args ...string) *exec.Cmd {
	argv := slices.Concat(s.sudo, []string{"env", "-i", "PATH=" + systemPath}, args)
	cmd := exec.CommandContext(ctx, argv[0], argv[1:]...)
	cmd.Cancel = func() error { return cmd.Process.Signal(syscall.SIGTERM) } // the wrapper clears up
	return cmd
}

// remove takes root, since the files are the session user's.
func (s *site) remove(dir string) error {
	if out, err := s.asRoot(context.Background(), "rm", "-rf", "--", dir).CombinedOutput(); err != nil {
		return fmt.Errorf("cannot remove %s: %s (%w)", dir, bytes.TrimSpace(out), err)
	}
	return nil
}

// plainToolctl is the result of a go build without flags, as go install makes it.
const plainToolctl = "plain/toolctl"

// build compiles the programs with the flags of packaging/build. This one is
// among them, so that the library too is measured without cgo.
func (s *site) build(ctx context.Context, chosen []benchmark) error {
	syscall.Umask(0o022) // the session's user must be able to run them
	if err := os.Chmod(s.dir, 0o755); err != nil {
		return err
	}
	release := []string{"-tags", "urfave_cli_no_docs", "-ldflags", "-s -w", "-o", s.dir + "/bin/"}
	if err := s.goBuild(ctx, ".", "CGO_ENABLED=0", append(release, "./cmd/toolctl")); err != nil {
		return err
	}
	if slices.ContainsFunc(chosen, func(b benchmark) bool { return b.name == "warm-start" }) {
		// Go turns cgo on by itself wherever it finds a C compiler.
		if err := s.goBuild(ctx, ".", "CGO_ENABLED=1", []string{"-o", filepath.Join(s.dir, "bin", plainToolctl), "./cmd/toolctl"}); err != nil {
			return err
		}
	}
	return s.goBuild(ctx, "bench", "CGO_ENABLED=0", append(release, ".", "./programs/..."))
}

func (s *site) goBuild(ctx context.Context, dir, cgo string, args []string) error {
	cmd := exec.CommandContext(ctx, "go", append([]string{"build", "-trimpath", "-buildvcs=false"}, args...)...)
	cmd.Dir = filepath.Join(s.source, dir)
	cmd.Env = append(os.Environ(), cgo, "GOAMD64=v1", "GOARM64=v8.0", "GOWORK=off", "GOFLAGS=-mod=readonly")
	if out, err := cmd.CombinedOutput(); err != nil {
		return fmt.Errorf("%s: %w\n%s", cmd, err, out)
	}
	return nil
}

// run measures b in a new session. Its processes end with the session.
func (s *site) run(ctx context.Context, b benchmark, runs int) (rows []row, err error) {
	ctx, cancel := context.WithTimeout(ctx, 10*time.Minute+time.Duration(runs)*10*time.Second)
	defer cancel()
	dir := filepath.Join(s.dir, "lab")
	if err := errors.Join(os.Mkdir(dir, 0o700), os.Chmod(dir, os.ModeSticky|0o777)); err != nil {
		return nil, err
	}
	defer func() { err = errors.Join(err, s.remove(dir)) }()
	syscall.Sync() // or this benchmark would pay for the writes before it

	cmd := s.asRoot(ctx, labVariable+"="+dir, "bash", s.wrapper, s.dir+"/bin/bench", "-only", "^"+b.name+"$", "-runs", strconv.Itoa(runs))
	cmd.Dir, cmd.Stderr = s.dir, os.Stderr
	out, err := cmd.Output()
	if err != nil {
		return nil, errors.Join(err, ctx.Err())
	}
	err = json.Unmarshal(out, &rows)
	return rows, err
}
