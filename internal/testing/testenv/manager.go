package testenv

import (
	"bytes"
	_ "embed"
	"errors"
	"fmt"
	"os"
	"os/exec"
	"os/signal"
	"path/filepath"
	"runtime"
	"slices"
	"strings"
	"syscall"
)

//go:embed with-user-manager
var script []byte

// SuiteVariable names a Debian suite, such as "bookworm". If it is set, Main boots
// that system and runs the tests there.
const SuiteVariable = "TOOLCTL_TEST_SUITE"

// managerWrapper returns the command that runs its arguments beside a private
// manager, or the reason why this machine has none to offer.
func managerWrapper(dir string) ([]string, error) {
	if runtime.GOOS != "linux" {
		return nil, errors.New("systemd runs only on Linux")
	}
	if slices.ContainsFunc(os.Args, func(arg string) bool { return strings.HasPrefix(arg, "-test.fuzz=") }) {
		return nil, errors.New("fuzzing writes to the source tree, which the tester cannot")
	}
	path := filepath.Join(dir, "with-user-manager")
	if err := os.WriteFile(path, script, 0o644); err != nil {
		return nil, err
	}
	wrapper := []string{"bash", path}
	if suite := os.Getenv(SuiteVariable); suite != "" {
		wrapper = []string{"bash", filepath.Join(Root(), "internal/testing/testenv/with-systemd"), suite}
	}
	if os.Geteuid() != 0 {
		wrapper = append([]string{"sudo", "--non-interactive", "--preserve-env", "env", "PATH=" + os.Getenv("PATH") + ":/usr/sbin:/sbin"}, wrapper...)
	}
	if out, err := exec.Command(wrapper[0], slices.Concat(wrapper[1:], []string{"--check"})...).CombinedOutput(); err != nil {
		return nil, fmt.Errorf("it takes systemd, and root or sudo without a password: %s (%w)", bytes.TrimSpace(out), err)
	}
	return wrapper, nil
}

// runAsTester runs a copy of this test binary under the wrapper, and returns
// its exit status. The original is in a directory closed to the tester.
func runAsTester(dir string, wrapper []string) (int, error) {
	self, err := os.Executable()
	if err != nil {
		return 0, err
	}
	binary := filepath.Join(dir, filepath.Base(self))
	if err := errors.Join(copyFile(self, binary), os.Chmod(binary, 0o755)); err != nil {
		return 0, err
	}
	args, collect, err := divertOutputs(os.Args[1:], filepath.Join(dir, "out"))
	if err != nil {
		return 0, err
	}
	cmd := exec.Command(wrapper[0], slices.Concat(wrapper[1:], []string{"--source", Root(), binary}, args)...)
	cmd.Env = append(os.Environ(), managerVariable+"=1")
	cmd.Stdin, cmd.Stdout, cmd.Stderr = os.Stdin, os.Stdout, os.Stderr

	interrupts := make(chan os.Signal, 1)
	signal.Notify(interrupts, syscall.SIGINT, syscall.SIGTERM, syscall.SIGHUP, syscall.SIGQUIT)
	if err := cmd.Start(); err != nil {
		return 0, err
	}
	go func() {
		<-interrupts
		_ = cmd.Process.Signal(syscall.SIGTERM) // it may have ended already
	}()
	if err := cmd.Wait(); err != nil && cmd.ProcessState.ExitCode() < 0 {
		return 0, err
	}
	return cmd.ProcessState.ExitCode(), collect()
}

// divertOutputs points the flags that name output files into out, where the
// tester can write. collect copies the results to where they were asked for.
func divertOutputs(original []string, out string) (args []string, collect func() error, err error) {
	if err := mkdir(out, 0o777); err != nil {
		return nil, nil, err
	}
	var outputDir string
	wanted := map[string]string{}
	for _, arg := range original {
		flag, value, _ := strings.Cut(arg, "=")
		name, isTestFlag := strings.CutPrefix(flag, "-test.")
		switch {
		case !isTestFlag || value == "":
		case name == "outputdir":
			outputDir, arg = value, flag+"="+out
		case name == "gocoverdir":
			arg = flag + "=" + out
		case name == "trace" || strings.HasSuffix(name, "profile"):
			wanted[name], arg = value, flag+"="+filepath.Join(out, name)
		}
		args = append(args, arg)
	}
	return args, func() error {
		for name, path := range wanted {
			if !filepath.IsAbs(path) {
				path = filepath.Join(outputDir, path)
			}
			if err := copyFile(filepath.Join(out, name), path); err != nil && !errors.Is(err, os.ErrNotExist) {
				return err
			}
		}
		return nil
	}, nil
}

func copyFile(from, to string) error {
	data, err := os.ReadFile(from)
	if err != nil {
		return err
	}
	return os.WriteFile(to, data, 0o644)
}
