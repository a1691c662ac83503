package main

import (
	"encoding/json"
	"fmt"
	"io"
	"maps"
	"net"
	"os"
	"os/signal"
	"path/filepath"
	"slices"
	"strconv"
	"sync"
	"syscall"
	"time"
)

type server struct {
	self string // this executable

	mu      sync.Mutex // guards all below, and every job
	changed *sync.Cond // a job started, exited or was removed
	jobs    map[string]*job
	// overrides say whether a label is disabled. Both domains share them.
	overrides   map[string]bool
	env         map[string]string // set by setenv
	faults      map[string][]int  // by verb, the exit codes of its next uses
	groupSignal syscall.Signal    // for what is left of a job's process group
	lag         time.Duration     // from a process's exit until it is noticed

	noDesktop, noDomains, onDemandOnly, lateLoad, closing bool
}

// hang is the fault of never answering.
const hang = -1

// serve runs until its input closes, which it does even if the test is killed.
func serve(socket string) error {
	self, err := os.Executable()
	if err != nil {
		return err
	}
	// Jobs inherit ignored signals, but not handled ones. And an interrupt is
	// for the test, whose end then ends the jobs.
	signal.Notify(make(chan os.Signal, 1), syscall.SIGINT, syscall.SIGHUP)
	for fd := 3; fd < 1024; fd++ { // launchd has no stray descriptors to pass on
		syscall.CloseOnExec(fd)
	}
	s := &server{self: self, groupSignal: syscall.SIGTERM, jobs: map[string]*job{}, overrides: map[string]bool{}, faults: map[string][]int{}, env: map[string]string{}}
	s.changed = sync.NewCond(&s.mu)
	listener, err := net.Listen("unix", socket)
	if err != nil {
		return err
	}
	defer listener.Close()
	link := filepath.Join(os.Getenv("HOME"), linkName)
	if err := os.Symlink(socket, link); err != nil {
		return err
	}
	defer os.Remove(link)
	go func() {
		for {
			conn, err := listener.Accept()
			if err != nil {
				return
			}
			go s.answer(conn)
		}
	}()
	fmt.Println("ready")
	_, _ = io.Copy(io.Discard, os.Stdin) // an error ends it just the same
	s.shutDown()
	return nil
}

func (s *server) answer(conn net.Conn) {
	defer conn.Close()
	var req request
	if json.NewDecoder(conn).Decode(&req) != nil {
		return
	}
	s.mu.Lock()
	answer := s.dispatch(req)
	s.mu.Unlock()
	if answer.Code == hang {
		_, _ = io.Copy(io.Discard, conn) // until the client is killed
		return
	}
	_ = json.NewEncoder(conn).Encode(answer) // the client may have given up
}

// shutDown asks before it kills, so that jobs can end their other process groups.
func (s *server) shutDown() {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.closing = true
	for _, j := range s.sortedJobs() {
		j.bootOut()
		if j.pid != 0 {
			j.terminate(3 * time.Second)
			_ = syscall.Kill(j.pid, syscall.SIGCONT)
		}
	}
	for len(s.jobs) > 0 {
		s.changed.Wait()
	}
}

func (s *server) sortedJobs() []*job {
	var jobs []*job
	for _, target := range slices.Sorted(maps.Keys(s.jobs)) {
		jobs = append(jobs, s.jobs[target])
	}
	return jobs
}

func (s *server) setScene(args []string) reply {
	switch {
	case slices.Equal(args, []string{"no-desktop"}):
		s.noDesktop = true
		for _, j := range s.sortedJobs() {
			if j.domain == guiDomain() {
				j.bootOut()
			}
		}
	case slices.Equal(args, []string{"no-domains"}):
		s.noDomains = true
	case slices.Equal(args, []string{"on-demand-only"}):
		s.onDemandOnly = true
	case slices.Equal(args, []string{"late-load"}):
		s.lateLoad = true
	case slices.Equal(args, []string{"kill-group"}):
		s.groupSignal = syscall.SIGKILL
	case slices.Equal(args, []string{"slow"}):
		s.lag = 500 * time.Millisecond
	case len(args) == 2 && args[0] == "hang":
		s.faults[args[1]] = []int{hang}
	case len(args) == 4 && args[0] == "fail":
		code, _ := strconv.Atoi(args[2])
		times, err := strconv.ParseUint(args[3], 10, 16)
		if code <= 0 || err != nil {
			return usage()
		}
		s.faults[args[1]] = slices.Repeat([]int{code}, int(times))
	default:
		return usage()
	}
	return reply{}
}
