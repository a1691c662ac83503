package main

import (
	"errors"
	"fmt"
	"io"
	"net"
	"os"
	"os/exec"
	"strconv"
	"strings"
)

// What the service writes comes in blocks of lines.
const (
	lineSize  = 128
	blockSize = 512 * lineSize
)

// A service is one copy of programs/service, whoever runs it.
type service struct {
	network, address string
	command          []string
}

func (l *lab) service(name string) service {
	socket := l.path(name + ".sock")
	return service{"unix", socket, []string{l.program("service"), socket}}
}

func (s service) dial() (net.Conn, error) { return net.Dial(s.network, s.address) }

// pid asks once, so an answer proves that the service was ready.
func (s service) pid() (int, error) {
	conn, err := s.dial()
	if err != nil {
		return 0, err
	}
	defer conn.Close()
	return askPID(conn)
}

func askPID(conn net.Conn) (int, error) {
	if _, err := io.WriteString(conn, "pid\n"); err != nil {
		return 0, err
	}
	var answer [16]byte
	n, err := conn.Read(answer[:])
	if err != nil {
		return 0, err
	}
	return strconv.Atoi(strings.TrimSpace(string(answer[:n])))
}

// successor waits for an answer from any process but old.
func (s service) successor(old int) (pid int, err error) {
	err = await(func() (err error) {
		if pid, err = s.pid(); err == nil && pid == old {
			return fmt.Errorf("process %d still answers", old)
		}
		return err
	})
	return pid, err
}

// expectSameProcess wraps a trial that must leave the running service as it is.
func (s service) expectSameProcess(work trial) trial {
	return func() (float64, error) {
		before, err := s.pid()
		if err != nil {
			return 0, err
		}
		sample, err := work()
		if err != nil {
			return 0, err
		}
		after, err := s.pid()
		return sample, errors.Join(err, samePID(after, before))
	}
}

func samePID(got, want int) error {
	if got != want {
		return fmt.Errorf("process %d answers in place of %d", got, want)
	}
	return nil
}

// superviseWithS6 runs the service under s6-supervise, and returns the latter's pid.
func (l *lab) superviseWithS6(s service) (int, error) {
	dir := l.path("s6")
	// As the script's interpreter the service starts with no shell before it.
	script := "#!" + strings.Join(s.command, " ") + "\n"
	if err := errors.Join(os.Mkdir(dir, 0o700), os.WriteFile(dir+"/run", []byte(script), 0o700), os.WriteFile(dir+"/notification-fd", []byte("3\n"), 0o600)); err != nil {
		return 0, err
	}
	cmd := exec.Command(s6.path, dir)
	cmd.Env = append(os.Environ(), "READY_FD=3")
	return supervise(cmd, s)
}

// supervise starts a supervisor, and returns its pid once the service answers.
func supervise(cmd *exec.Cmd, s service) (int, error) {
	cmd.Stderr = os.Stderr
	if err := cmd.Start(); err != nil {
		return 0, err
	}
	_, err := s.successor(0)
	return cmd.Process.Pid, err
}
