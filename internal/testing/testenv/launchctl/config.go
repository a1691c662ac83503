package main

import (
	"errors"
	"os"
	"slices"
	"syscall"
	"time"

	"howett.net/plist"
)

// config is a job's plist. A key of the wrong type keeps it from loading.
type config struct {
	Label                  string
	Program                string
	ProgramArguments       []string
	EnvironmentVariables   map[string]any
	WorkingDirectory       string
	StandardOutPath        string
	StandardErrorPath      string
	RunAtLoad              bool
	KeepAlive              any
	StartInterval          int
	StartCalendarInterval  any
	ThrottleInterval       int
	ExitTimeOut            int
	AbandonProcessGroup    bool
	LimitLoadToSessionType any
	Umask                  any
	SoftResourceLimits     map[string]uint64
	HardResourceLimits     map[string]uint64
	Sockets                map[string]any
}

func readConfig(path string) (config, error) {
	c := config{ThrottleInterval: 10, ExitTimeOut: 5}
	info, err := os.Stat(path)
	if err != nil {
		return c, err
	}
	if int(info.Sys().(*syscall.Stat_t).Uid) != os.Geteuid() || info.Mode().Perm()&0o022 != 0 {
		return c, errors.New("bad ownership or permissions")
	}
	content, err := os.ReadFile(path)
	if err != nil {
		return c, err
	}
	if _, err := plist.Unmarshal(content, &c); err != nil {
		return c, err
	}
	if c.Program == "" && len(c.ProgramArguments) > 0 {
		c.Program = c.ProgramArguments[0]
	}
	if len(c.ProgramArguments) == 0 {
		c.ProgramArguments = []string{c.Program}
	}
	if c.Label == "" || c.Program == "" {
		return c, errors.New("no label or no program")
	}
	c.ThrottleInterval = max(c.ThrottleInterval, 1)
	if c.ExitTimeOut <= 0 || c.ExitTimeOut > 60 {
		c.ExitTimeOut = 60
	}
	return c, nil
}

func (c config) exitTimeout() time.Duration { return time.Duration(c.ExitTimeOut) * time.Second }

func (c config) loadsIn(session string) bool {
	if c.LimitLoadToSessionType == nil {
		return session == "Aqua"
	}
	return slices.Contains(oneOrMany(c.LimitLoadToSessionType), any(session))
}

func oneOrMany(value any) []any {
	if many, ok := value.([]any); ok {
		return many
	}
	return []any{value}
}

func (c config) hasKeepAlive() bool { return c.KeepAlive != nil && c.KeepAlive != false }

func (c config) runsAtLoad() bool { return c.RunAtLoad || c.hasKeepAlive() }

func (c config) restartsAfter(status syscall.WaitStatus) bool {
	conditions, ok := c.KeepAlive.(map[string]any)
	if !ok {
		return c.KeepAlive == true
	}
	crashes := []syscall.Signal{syscall.SIGILL, syscall.SIGTRAP, syscall.SIGABRT, syscall.SIGFPE, syscall.SIGBUS, syscall.SIGSEGV, syscall.SIGSYS}
	return conditions["SuccessfulExit"] == (status.ExitStatus() == 0) ||
		conditions["Crashed"] == slices.Contains(crashes, status.Signal())
}
