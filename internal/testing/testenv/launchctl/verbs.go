package main

import (
	"fmt"
	"maps"
	"os"
	"path/filepath"
	"slices"
	"strconv"
	"strings"
	"syscall"

	"golang.org/x/sys/unix"
)

func guiDomain() string  { return "gui/" + strconv.Itoa(os.Geteuid()) }
func userDomain() string { return "user/" + strconv.Itoa(os.Geteuid()) }

func usage() reply { return failure(64, "Usage: launchctl <subcommand> ...") }

// refusal words an error number as the verb does.
func refusal(verb, label string, code int) reply {
	reason := map[int]string{
		1: "Operation not permitted", 3: "No such process", 5: "Input/output error", 36: "Operation now in progress",
		37: "Operation already in progress", 124: "Domain is tearing down", 125: "Domain does not support specified action",
	}[code]
	switch {
	case verb == "bootstrap" && code == 5:
		return failure(code, "Bootstrap failed: 5: %s\nTry re-running the command as root for richer errors.", reason)
	case verb == "bootstrap":
		return failure(code, "Bootstrap failed: %d: %s", code, reason)
	case verb == "bootout":
		return failure(code, "Boot-out failed: %d: %s", code, reason)
	case verb == "print":
		return failure(code, "Could not print domain: %d: %s", code, reason)
	case verb == "kickstart" && code == 37:
		return reply{Code: code}
	}
	return failure(code, "Could not %s service %q: %d: %s", verb, label, code, reason)
}

// command is a parsed command line.
type command struct {
	verb, domain, label string
	flags               string
	signal              syscall.Signal
	plists              []string
}

func parseCommand(req request) (c command, ok bool) {
	c.verb = req.Args[0]
	args := req.Args[1:]
	for len(args) > 0 && strings.HasPrefix(args[0], "-") {
		c.flags, args = c.flags+strings.TrimLeft(args[0], "-"), args[1:]
	}
	if c.verb == "kill" && len(args) > 0 {
		number, _ := strconv.Atoi(args[0])
		c.signal = max(syscall.Signal(number), unix.SignalNum("SIG"+strings.TrimPrefix(args[0], "SIG")))
		args = args[1:]
	}
	if len(args) == 0 {
		return c, false
	}
	kind, rest, _ := strings.Cut(args[0], "/")
	uid, label, _ := strings.Cut(rest, "/")
	c.domain, c.label = kind+"/"+uid, label
	for _, path := range args[1:] {
		if !filepath.IsAbs(path) {
			path = filepath.Join(req.Dir, path)
		}
		c.plists = append(c.plists, path)
	}
	return c, true
}

func (s *server) dispatch(req request) reply {
	switch {
	case len(req.Args) == 0:
		return usage()
	case req.Args[0] == "stand-in":
		return s.setScene(req.Args[1:])
	case req.Args[0] == "setenv" && len(req.Args) == 3:
		s.env[req.Args[1]] = req.Args[2]
		return reply{}
	case req.Args[0] == "unsetenv" && len(req.Args) == 2:
		delete(s.env, req.Args[1])
		return reply{}
	case req.Args[0] == "getenv" && len(req.Args) == 2:
		return reply{Stdout: s.env[req.Args[1]] + "\n"}
	}
	c, ok := parseCommand(req)
	switch faults := s.faults[c.verb]; {
	case !ok:
		return usage()
	case len(faults) > 0:
		s.faults[c.verb] = faults[1:]
		return refusal(c.verb, c.label, faults[0])
	case s.noDomains || c.domain != guiDomain() && c.domain != userDomain():
		return failure(112, "Could not find domain for %s", domainName(c.domain))
	case s.noDesktop && c.domain == guiDomain():
		return refusal(c.verb, c.label, 125)
	}
	switch {
	case c.verb == "bootstrap" && c.label == "" && len(c.plists) > 0:
		return s.bootstrap(c)
	case c.verb == "bootout":
		return s.bootout(c)
	case c.verb == "print" && c.label == "":
		return s.printDomain(c.domain)
	case c.verb == "print-disabled":
		return s.printDisabled()
	case c.label == "":
		return usage()
	case c.verb == "enable" || c.verb == "disable":
		s.overrides[c.label] = c.verb == "disable"
		return reply{}
	case c.verb == "print" || c.verb == "kickstart" || c.verb == "kill" && c.signal != 0:
		return s.onJob(c)
	}
	return usage()
}

func domainName(domain string) string {
	if uid, ok := strings.CutPrefix(domain, "gui/"); ok {
		return "user gui: " + uid
	}
	return "uid: " + strings.TrimPrefix(domain, "user/")
}

func (s *server) onJob(c command) reply {
	j := s.jobs[c.domain+"/"+c.label]
	switch {
	case j == nil:
		missing := failure(113, "Could not find service %q in domain for %s", c.label, domainName(c.domain))
		if c.verb == "print" {
			missing.Stderr = "Bad request.\n" + missing.Stderr
		}
		return missing
	case c.verb == "print":
		defer j.printed()
		return reply{Stdout: j.describe()}
	case c.verb == "kickstart":
		return s.kickstart(j, c.flags)
	case j.pid == 0:
		return failure(3, "No process to signal.")
	}
	_ = syscall.Kill(j.pid, c.signal) // it may be exiting
	return reply{}
}

func (s *server) bootstrap(c command) reply {
	if s.closing {
		return refusal(c.verb, "", 124)
	}
	session := "Aqua"
	if c.domain == userDomain() {
		session = "Background"
	}
	for _, path := range c.plists {
		config, err := readConfig(path)
		if err != nil || s.overrides[config.Label] || s.jobs[c.domain+"/"+config.Label] != nil || !config.loadsIn(session) {
			return refusal(c.verb, "", 5)
		}
		j := &job{server: s, config: config, domain: c.domain, path: path, sockets: openSockets(config)}
		s.jobs[j.target()] = j
		j.load()
	}
	return reply{}
}

// bootout answers at once, while the job's process may still be ending.
func (s *server) bootout(c command) reply {
	var jobs []*job
	for _, j := range s.sortedJobs() {
		wholeDomain := c.label == "" && len(c.plists) == 0
		if j.domain == c.domain && (wholeDomain || j.config.Label == c.label || slices.Contains(c.plists, j.path)) {
			jobs = append(jobs, j)
		}
	}
	switch {
	case len(jobs) == 0 && len(c.plists) > 0:
		return refusal(c.verb, "", 5)
	case len(jobs) == 0:
		return refusal(c.verb, "", 3)
	case jobs[0].leaving:
		return refusal(c.verb, "", 36)
	}
	for _, j := range jobs {
		j.bootOut()
	}
	return reply{}
}

// kickstart blocks until there is a process: through the throttle, and for as
// long as the job stays in the penalty box.
func (s *server) kickstart(j *job, flags string) reply {
	if j.leaving {
		return refusal("kickstart", j.config.Label, 37)
	}
	if j.pid == 0 || strings.Contains(flags, "k") {
		runs := j.runs
		j.demanded = true
		if j.pid == 0 {
			j.schedule()
		} else {
			j.terminate(j.config.exitTimeout())
		}
		for j.runs == runs && !j.leaving {
			s.changed.Wait()
		}
		if j.runs == runs {
			return refusal("kickstart", j.config.Label, 37)
		}
	}
	if strings.Contains(flags, "p") {
		return reply{Stdout: fmt.Sprintln(j.pid)}
	}
	return reply{}
}

func (s *server) printDisabled() reply {
	if len(s.overrides) == 0 {
		return reply{Stdout: "\n\tdisabled services = (no disabled services)\n"}
	}
	var p printer
	p.depth++
	p.block("disabled services", func() {
		for _, label := range slices.Sorted(maps.Keys(s.overrides)) {
			p.line("%q => %s", label, map[bool]string{true: "disabled", false: "enabled"}[s.overrides[label]])
		}
	})
	return reply{Stdout: "\n" + p.String()}
}

func (s *server) printDomain(domain string) reply {
	var p printer
	p.block(domain, func() {
		p.block("services", func() {
			for _, j := range s.sortedJobs() {
				if j.domain == domain {
					p.line("%8d %6d \t%s", j.pid, j.listStatus(), j.config.Label)
				}
			}
		})
	})
	return reply{Stdout: p.String()}
}
