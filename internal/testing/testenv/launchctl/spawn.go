package main

import (
	"cmp"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"maps"
	"os"
	"os/exec"
	"path/filepath"
	"strconv"
	"strings"
	"syscall"
)

const (
	exitConfig  = 78 // launchd's own status for a job that it cannot start
	defaultPath = "/usr/bin:/bin:/usr/sbin:/sbin"
)

// launch is what the proxy has to do between the fork and the job's program.
type launch struct {
	Program    string
	Argv       []string
	Umask      int
	Soft, Hard uint64 // limits on open files; zero selects the default
	Sockets    int
}

// environment gives PATH the stand-in's directory too, as a Mac's has /bin/launchctl.
func (j *job) environment(socketNames []string) []string {
	vars := map[string]string{"PATH": filepath.SplitList(os.Getenv("PATH"))[0] + ":" + defaultPath, "SHELL": "/bin/sh"}
	for _, name := range []string{"HOME", "USER", "LOGNAME", "TMPDIR", "GOCOVERDIR"} {
		if value, ok := os.LookupEnv(name); ok {
			vars[name] = value
		}
	}
	maps.Copy(vars, j.server.env)
	for name, value := range j.config.EnvironmentVariables {
		if text, ok := value.(string); ok {
			vars[name] = text
		}
	}
	vars["XPC_SERVICE_NAME"] = j.config.Label
	if len(socketNames) > 0 {
		vars["LISTEN_FDS"], vars["LISTEN_FDNAMES"] = strconv.Itoa(len(socketNames)), strings.Join(socketNames, ":")
	}
	var env []string
	for name, value := range vars {
		env = append(env, name+"="+value)
	}
	return env
}

// spawn returns once the job's own program runs, in a process group of its own.
func (j *job) spawn() (int, error) {
	c := j.config
	var fds []uintptr
	for _, path := range []string{"", c.StandardOutPath, c.StandardErrorPath} {
		path = cmp.Or(path, os.DevNull)
		_ = os.MkdirAll(filepath.Dir(path), 0o755) // the open reports what matters
		file, err := os.OpenFile(path, os.O_RDWR|os.O_CREATE|os.O_APPEND, 0o644)
		if err != nil {
			return 0, err
		}
		defer file.Close()
		fds = append(fds, file.Fd())
	}
	var names []string
	for _, s := range j.sockets {
		if s.err == nil {
			fds, names = append(fds, uintptr(s.fd)), append(names, s.name)
		}
	}
	plan := launch{c.Program, c.ProgramArguments, 0o022, c.SoftResourceLimits["NumberOfFiles"], c.HardResourceLimits["NumberOfFiles"], len(names)}
	if mask, err := strconv.ParseUint(fmt.Sprint(c.Umask), 0, 9); err == nil {
		plan.Umask = int(mask)
	}
	encoded, err := json.Marshal(plan)
	if err != nil {
		return 0, err
	}
	report, reporter, err := os.Pipe()
	if err != nil {
		return 0, err
	}
	defer report.Close()
	pid, err := syscall.ForkExec(j.server.self, []string{"xpcproxy", "--proxy", string(encoded)}, &syscall.ProcAttr{
		Dir: cmp.Or(c.WorkingDirectory, "/"), Env: j.environment(names), Files: append(fds, reporter.Fd()), Sys: &syscall.SysProcAttr{Setpgid: true},
	})
	reporter.Close()
	if err != nil {
		return 0, err
	}
	if reason, _ := io.ReadAll(report); len(reason) > 0 {
		reap(pid)
		return 0, errors.New(string(reason))
	}
	return pid, nil
}

func reap(pid int) (status syscall.WaitStatus) {
	for {
		if _, err := syscall.Wait4(pid, &status, 0, nil); !errors.Is(err, syscall.EINTR) {
			return status
		}
	}
}

// proxy becomes the job's program, or says why not on the descriptor that
// follows the sockets.
func proxy(encoded string) {
	var plan launch
	if err := json.Unmarshal([]byte(encoded), &plan); err == nil {
		report := 3 + plan.Sockets
		syscall.CloseOnExec(report)
		fmt.Fprint(os.NewFile(uintptr(report), "report"), plan.exec())
	}
	os.Exit(exitConfig)
}

func (l launch) exec() error {
	env := os.Environ()
	if l.Sockets > 0 {
		env = append(env, "LISTEN_PID="+strconv.Itoa(os.Getpid()))
	}
	os.Setenv("PATH", defaultPath) // the job's own PATH is not searched
	program, err := exec.LookPath(l.Program)
	if err != nil {
		return err
	}
	var limit syscall.Rlimit
	if err := syscall.Getrlimit(syscall.RLIMIT_NOFILE, &limit); err != nil {
		return err
	}
	limit.Max = min(cmp.Or(l.Hard, limit.Max), limit.Max)
	limit.Cur = min(cmp.Or(l.Soft, 256), limit.Max)
	if err := syscall.Setrlimit(syscall.RLIMIT_NOFILE, &limit); err != nil {
		return err
	}
	syscall.Umask(l.Umask)
	return syscall.Exec(program, l.Argv, env)
}
