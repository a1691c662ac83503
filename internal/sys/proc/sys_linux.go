package proc

import (
	"context"
	"errors"
	"fmt"
	"os"
	"strconv"
	"strings"
	"syscall"
	"time"

	"golang.org/x/sys/unix"
)

func procPath(pid int, name string) string { return "/proc/" + strconv.Itoa(pid) + "/" + name }

// readProc reads a file of /proc in under half the system calls of os.ReadFile.
func readProc(path string) (string, error) {
	fd, err := unix.Open(path, unix.O_RDONLY|unix.O_CLOEXEC, 0)
	if err != nil {
		return "", &os.PathError{Op: "open", Path: path, Err: err}
	}
	defer unix.Close(fd)
	var text strings.Builder
	var buf [2048]byte
	for {
		n, err := unix.Read(fd, buf[:])
		if err != nil {
			return "", &os.PathError{Op: "read", Path: path, Err: err}
		}
		text.Write(buf[:n])
		if n < len(buf) {
			return text.String(), nil
		}
	}
}

func readStat(path string) (procStat, error) {
	line, err := readProc(path)
	if err != nil {
		return procStat{}, err
	}
	st, ok := parseStat(line)
	if !ok {
		return procStat{}, fmt.Errorf("%s has an unknown format", path)
	}
	return st, nil
}

func readStatus(pid int) (status, error) {
	st, err := readStat(procPath(pid, "stat"))
	if err != nil {
		if errors.Is(err, unix.ENOENT) || errors.Is(err, unix.ESRCH) || errors.Is(unix.Kill(pid, 0), unix.ESRCH) {
			err = ErrGone
		}
		return status{}, err
	}
	return status{
		pid: pid, parent: st.parent, group: st.group, start: st.start,
		// The first thread can be a zombie while others still hold the
		// process's locks and sockets.
		dead:    st.state == 'X' || st.state == 'Z' && st.threads <= 1,
		stopped: st.state == 'T',
	}, nil
}

func bootID() string {
	boot, _ := readProc("/proc/sys/kernel/random/boot_id")
	namespace, _ := os.Readlink("/proc/self/ns/pid")
	return strings.TrimSpace(boot) + "/" + strings.Trim(namespace, "pid:[]")
}

func listPIDs() ([]int, error) { return numberedEntries("/proc") }

func ownedBy(pid, uid int) bool {
	var st unix.Stat_t
	return unix.Stat(procPath(pid, ""), &st) == nil && int(st.Uid) == uid
}

func readEnviron(pid int) []string {
	data, _ := os.ReadFile(procPath(pid, "environ"))
	return strings.Split(string(data), "\x00")
}

// originOf marks the session of pid, or returns 0. The scheduler numbers an
// autogroup at each setsid and, unlike a pid, does not reuse the number.
func originOf(pid int) uint64 {
	sid, err := unix.Getsid(pid)
	if err != nil {
		return 0
	}
	var serial uint64
	line, err := readProc(procPath(pid, "autogroup"))
	if err != nil && unix.Access("/proc/self/autogroup", unix.F_OK) == nil {
		return 0
	}
	_, _ = fmt.Sscanf(line, "/autogroup-%d", &serial) // Not every kernel or process has one.
	return originMark(serial, sid)
}

func signalProcess(id ID, sig syscall.Signal) error {
	fd, err := unix.PidfdOpen(id.PID, 0)
	if err != nil {
		return signalByPID(id, sig)
	}
	defer unix.Close(fd)
	// Checked after the open, to be sure that the pid was not reused.
	if _, err := id.status(); err != nil {
		return err
	}
	err = unix.PidfdSendSignal(fd, sig, nil, 0)
	if errors.Is(err, unix.ENOSYS) || errors.Is(err, unix.EPERM) { // A sandbox may allow only kill.
		return signalByPID(id, sig)
	}
	return err
}

// awaitExit returns nil once id has ended, and an error if it cannot tell.
func awaitExit(ctx context.Context, id ID) error {
	fd, err := unix.PidfdOpen(id.PID, 0)
	if err != nil {
		return err
	}
	_ = unix.SetNonblock(fd, true) // Failing that, the poller refuses it below.
	pidfd := os.NewFile(uintptr(fd), "pidfd")
	defer pidfd.Close()
	// Checked after the open, to be sure that the pid was not reused.
	if _, err := id.status(); errors.Is(err, ErrGone) {
		return nil
	} else if err != nil {
		return err
	}
	conn, err := pidfd.SyscallConn()
	if err != nil {
		return err
	}
	defer context.AfterFunc(ctx, func() { _ = pidfd.SetReadDeadline(time.Unix(1, 0)) })()
	err = conn.Read(func(fd uintptr) bool {
		ready, _ := unix.Poll([]unix.PollFd{{Fd: int32(fd), Events: unix.POLLIN}}, 0)
		return ready != 0
	})
	if err != nil {
		return err
	}
	// Confirmed, so that Wait and Alive never disagree.
	return pollExit(ctx, id)
}

// processorTime returns the nanoseconds that pid has run for, or 0 if it is gone.
func processorTime(pid int) uint64 {
	const schedClock = 2
	var now unix.Timespec
	if unix.ClockGettime(int32(^pid<<3|schedClock), &now) != nil { // As clock_getcpuclockid(3) numbers it.
		return 0
	}
	return uint64(now.Nano())
}

// activity returns the nanoseconds of processor time that pid and its reaped
// children have used, and whether it is runnable or waits for a disk.
func activity(pid int) (used uint64, running bool) {
	const tick = uint64(10 * time.Millisecond)
	used = processorTime(pid)
	threads, _ := numberedEntries(procPath(pid, "task"))
	for _, tid := range threads {
		st, _ := readStat(procPath(pid, "task/"+strconv.Itoa(tid)+"/stat"))
		if tid == pid {
			used += st.reapedTicks * tick
		}
		if st.state == 'R' || st.state == 'D' {
			return used, true
		}
	}
	return used, false
}

func peerOf(fd int) (uid, pid int, err error) {
	cred, err := unix.GetsockoptUcred(fd, unix.SOL_SOCKET, unix.SO_PEERCRED)
	if err != nil {
		return 0, 0, err
	}
	return int(cred.Uid), int(cred.Pid), nil
}
