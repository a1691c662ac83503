package main

import (
	"cmp"
	"fmt"
	"maps"
	"slices"
	"strings"
)

type printer struct {
	strings.Builder
	depth int
}

func (p *printer) line(format string, args ...any) {
	fmt.Fprintf(p, "%s%s\n", strings.Repeat("\t", p.depth), fmt.Sprintf(format, args...))
}

func (p *printer) block(name string, body func()) {
	p.line("%s = {", name)
	p.depth++
	body()
	p.depth--
	p.line("}")
	if p.depth == 1 {
		p.WriteString("\n")
	}
}

func (j *job) state() string {
	switch {
	case j.pid != 0:
		return cmp.Or(j.signalled, "running")
	case j.scheduled || j.penalized:
		return "spawn scheduled"
	}
	return "not running"
}

func (j *job) listStatus() int {
	switch {
	case j.lastExit == nil:
		return 0
	case j.lastExit.Signaled():
		return -int(j.lastExit.Signal())
	}
	return j.lastExit.ExitStatus()
}

// describe follows macOS 26, with the nested blocks that reuse top-level keys.
func (j *job) describe() string {
	var p printer
	p.block(j.target(), func() {
		p.line("active count = %d", min(j.pid, 1))
		p.line("path = %s", j.path)
		p.line("type = LaunchAgent")
		p.line("state = %s\n", j.state())
		j.describeProgram(&p)
		j.describeRuns(&p)
		if len(j.sockets) > 0 {
			p.block("sockets", func() {
				for _, s := range j.sockets {
					p.block(`"`+s.name+`"`, func() { s.describe(&p) })
				}
			})
		}
		for _, kind := range []string{"resource", "jetsam"} {
			if j.runs > 0 {
				p.block(kind+" coalition", func() {
					p.line("type = %s", kind)
					p.line("state = active")
					p.line("active count = 1")
					p.line("name = %s", j.config.Label)
				})
			}
		}
		var properties []string
		if j.config.KeepAlive == true {
			properties = append(properties, "keepalive")
		}
		if j.config.runsAtLoad() {
			properties = append(properties, "runatload")
		}
		if j.penalized {
			p.line("job state = spawn failed\n")
			properties = append(properties, "penalty box")
		}
		p.line("properties = %s", strings.Join(append(properties, "inferred program"), " | "))
	})
	return p.String()
}

func (j *job) describeProgram(p *printer) {
	c := j.config
	p.line("program = %s", c.Program)
	p.block("arguments", func() {
		for _, arg := range c.ProgramArguments {
			p.line("%s", arg)
		}
	})
	for _, field := range [][2]string{{"working directory", c.WorkingDirectory}, {"stdout path", c.StandardOutPath}, {"stderr path", c.StandardErrorPath}} {
		if field[1] != "" {
			p.line("%s = %s", field[0], field[1])
		}
	}
	p.block("default environment", func() { p.line("PATH => %s", defaultPath) })
	p.block("environment", func() {
		for _, name := range slices.Sorted(maps.Keys(c.EnvironmentVariables)) {
			if value, ok := c.EnvironmentVariables[name].(string); ok {
				p.line("%s => %s", name, value)
			}
		}
		p.line("XPC_SERVICE_NAME => %s", c.Label)
	})
}

func (j *job) describeRuns(p *printer) {
	p.line("domain = %s", j.domain)
	p.line("minimum runtime = %d", j.config.ThrottleInterval)
	p.line("exit timeout = %d", j.config.ExitTimeOut)
	p.line("runs = %d", j.runs)
	if j.pid != 0 {
		p.line("pid = %d", j.pid)
	}
	if j.pended {
		p.line("pended nondemand spawn = speculative")
	}
	switch status := j.listStatus(); {
	case j.lastExit == nil:
		p.line("last exit code = (never exited)\n")
	case status < 0:
		name := j.lastExit.Signal().String()
		p.line("last terminating signal = %s%s: %d\n", strings.ToUpper(name[:1]), name[1:], -status)
	case status == exitConfig:
		p.line("last exit code = 78: EX_CONFIG\n")
	default:
		p.line("last exit code = %d\n", status)
	}
}

func (s socket) describe(p *printer) {
	p.line("type = %v", cmp.Or[any](s.keys["SockType"], "stream"))
	for _, field := range [][2]string{{"SockPathName", "path = %s"}, {"SockPathMode", "mode = %o"}, {"SockNodeName", "node name = %s"}, {"SockServiceName", "service name = %v"}} {
		if value, ok := s.keys[field[0]]; ok {
			p.line(field[1], value)
		}
	}
	if s.err == nil {
		p.block("sockets", func() { p.line("%d (no bytes to read)", s.fd) })
	}
	p.line("passive = 1")
}
