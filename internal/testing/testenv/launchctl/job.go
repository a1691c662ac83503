package main

import (
	"fmt"
	"os"
	"syscall"
	"time"
)

// loadDelay keeps bootstrap's success from meaning that the job has started.
const loadDelay = 5 * time.Millisecond

// job is a loaded job. Its methods are called with the server's lock held.
type job struct {
	server       *server
	config       config
	domain, path string
	sockets      []socket

	pid      int
	runs     int
	started  time.Time
	lastExit *syscall.WaitStatus

	signalled string // "SIGTERMed" or "SIGKILLed", once launchd is ending the process
	scheduled bool   // a start waits for the throttle
	demanded  bool   // a kickstart waits for a start
	pended    bool   // the domain has put off a start that nobody demanded
	late      bool   // the start at load waits for a print
	penalized bool   // the program could not be run, and is not tried again
	leaving   bool   // booted out
	unwatch   func() // ends the wait for a connection
}

func (j *job) target() string { return j.domain + "/" + j.config.Label }

func (j *job) after(delay time.Duration, f func()) {
	time.AfterFunc(delay, func() {
		j.server.mu.Lock()
		defer j.server.mu.Unlock()
		f()
	})
}

func (j *job) load() {
	j.watch()
	j.startTimers()
	if !j.config.runsAtLoad() {
		return
	}
	if j.late = j.server.lateLoad; j.late {
		return
	}
	j.after(loadDelay, func() {
		if j.runs > 0 {
			return
		}
		if j.pended = j.server.onDemandOnly; !j.pended {
			j.schedule()
		}
	})
}

// printed starts a late job, just after a client has seen it idle.
func (j *job) printed() {
	if j.late {
		j.late = false
		j.schedule()
	}
}

// schedule starts the job as soon as ThrottleInterval has passed since its last start.
func (j *job) schedule() {
	if j.pid != 0 || j.scheduled || j.penalized || j.leaving {
		return
	}
	j.stopWatching()
	wait := time.Until(j.started.Add(time.Duration(j.config.ThrottleInterval) * time.Second))
	if wait <= 0 {
		j.start()
		return
	}
	j.scheduled = true
	j.after(wait, func() {
		j.scheduled = false
		j.schedule()
	})
}

func (j *job) start() {
	defer j.server.changed.Broadcast()
	j.runs++
	j.started, j.demanded, j.pended = time.Now(), false, false
	pid, err := j.spawn()
	if err != nil {
		fmt.Fprintf(os.Stderr, "%s could not be spawned: %v\n", j.target(), err)
		status := syscall.WaitStatus(exitConfig << 8)
		j.lastExit, j.penalized = &status, true
		return
	}
	j.pid = pid
	lag := j.server.lag
	go func() {
		status := reap(pid)
		j.after(lag, func() { j.exited(status) })
	}()
}

func (j *job) exited(status syscall.WaitStatus) {
	defer j.server.changed.Broadcast()
	if !j.config.AbandonProcessGroup {
		_ = syscall.Kill(-j.pid, j.server.groupSignal) // the group is usually empty
	}
	j.pid, j.lastExit, j.signalled = 0, &status, ""
	restart := j.config.restartsAfter(status)
	switch {
	case j.leaving:
		j.remove()
	case j.demanded || restart && !j.server.onDemandOnly:
		j.schedule()
	default:
		j.pended = restart
		j.watch()
	}
}

// terminate signals the process alone, not its group.
func (j *job) terminate(timeout time.Duration) {
	run := j.runs
	if j.signalled == "" {
		j.signalled = "SIGTERMed"
		_ = syscall.Kill(j.pid, syscall.SIGTERM) // it may be exiting
	}
	j.after(timeout, func() {
		if j.runs == run && j.pid != 0 {
			j.signalled = "SIGKILLed"
			_ = syscall.Kill(j.pid, syscall.SIGKILL)
		}
	})
}

func (j *job) bootOut() {
	j.leaving = true
	if j.pid == 0 {
		j.remove()
	} else {
		j.terminate(j.config.exitTimeout())
	}
}

// remove leaves the files of Unix sockets behind, as launchd may.
func (j *job) remove() {
	j.stopWatching()
	for _, s := range j.sockets {
		if s.err == nil {
			syscall.Close(s.fd)
		}
	}
	delete(j.server.jobs, j.target())
	j.server.changed.Broadcast()
}

// watch starts the job at the next connection.
func (j *job) watch() {
	if len(j.sockets) == 0 {
		return
	}
	run := j.runs
	j.unwatch = watchSockets(j.sockets, func() {
		j.after(0, func() {
			if j.runs == run {
				j.schedule()
			}
		})
	})
}

func (j *job) stopWatching() {
	if j.unwatch != nil {
		j.unwatch()
		j.unwatch = nil
	}
}
