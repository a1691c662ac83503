package proc

import (
	"context"
	"errors"
	"os"
	"syscall"
	"unsafe"

	"golang.org/x/sys/unix"
)

// Values of p_stat, from <sys/proc.h>.
const (
	stateStopped = 4
	stateZombie  = 5
)

func kinfo(pid int) (*unix.KinfoProc, error) {
	info, err := unix.SysctlKinfoProc("kern.proc.pid", pid)
	// A missing process yields an empty record, which x/sys reports as EIO.
	if errors.Is(err, unix.EIO) || errors.Is(err, unix.ESRCH) {
		return nil, ErrGone
	}
	return info, os.NewSyscallError("sysctl kern.proc.pid", err)
}

func statusOf(info *unix.KinfoProc) status {
	return status{
		pid: int(info.Proc.P_pid), parent: int(info.Eproc.Ppid), group: int(info.Eproc.Pgid),
		start:   uint64(info.Proc.P_starttime.Nano() / 1000),
		dead:    info.Proc.P_stat == stateZombie,
		stopped: info.Proc.P_stat == stateStopped,
	}
}

func readStatus(pid int) (status, error) {
	info, err := kinfo(pid)
	if err != nil {
		return status{}, err
	}
	return statusOf(info), nil
}

func bootID() string {
	id, _ := unix.Sysctl("kern.bootsessionuuid")
	return id
}

func listProcesses() ([]status, error) {
	infos, err := unix.SysctlKinfoProcSlice("kern.proc.all")
	var all []status
	for i := range infos {
		if infos[i].Proc.P_pid > 0 { // Pid 0 is the kernel, but to getsid it is the caller.
			all = append(all, statusOf(&infos[i]))
		}
	}
	return all, os.NewSyscallError("sysctl kern.proc.all", err)
}

func listPIDs() ([]int, error) {
	all, err := listProcesses()
	pids := make([]int, len(all))
	for i, st := range all {
		pids[i] = st.pid
	}
	return pids, err
}

func ownedBy(pid, uid int) bool {
	info, err := kinfo(pid)
	return err == nil && int(info.Eproc.Ucred.Uid) == uid
}

func readEnviron(pid int) []string {
	data, _ := unix.SysctlRaw("kern.procargs2", pid)
	_, env := parseProcArgs(data)
	return env
}

// originOf marks the session of pid, or returns 0.
func originOf(pid int) uint64 {
	sid, err := unix.Getsid(pid)
	if err != nil {
		return 0
	}
	return originMark(0, sid)
}

func signalProcess(id ID, sig syscall.Signal) error { return signalByPID(id, sig) }

// awaitExit returns nil once id has ended, and an error if it cannot tell.
func awaitExit(ctx context.Context, id ID) error {
	fd, err := unix.Kqueue() // A fork does not inherit it.
	if err != nil {
		return err
	}
	unix.CloseOnExec(fd)
	defer unix.Close(fd)
	watch := []unix.Kevent_t{
		{Ident: uint64(id.PID), Filter: unix.EVFILT_PROC, Flags: unix.EV_ADD, Fflags: unix.NOTE_EXIT},
		{Filter: unix.EVFILT_USER, Flags: unix.EV_ADD},
	}
	if _, err := unix.Kevent(fd, watch, nil, nil); err != nil {
		return err
	}
	// Checked after the registration, to be sure that the pid was not reused.
	if !id.Alive() {
		return nil
	}
	woken := make(chan struct{})
	stop := context.AfterFunc(ctx, func() {
		_, _ = unix.Kevent(fd, []unix.Kevent_t{{Filter: unix.EVFILT_USER, Fflags: unix.NOTE_TRIGGER}}, nil, nil)
		close(woken)
	})
	defer func() {
		if !stop() {
			<-woken // It must be done with the descriptor before that is closed.
		}
	}()
	for {
		if _, err := unix.Kevent(fd, nil, make([]unix.Kevent_t, 1), nil); !errors.Is(err, unix.EINTR) {
			// The event comes a moment before the process shows as a zombie.
			return pollExit(ctx, id)
		}
	}
}

// taskInfo and threadInfo are proc_taskinfo and proc_threadinfo, from
// <sys/proc_info.h>.
type taskInfo struct {
	_                [2]uint64
	user, system     uint64
	_                [2]uint64
	_                [9]int32
	threads, running int32
	_                int32
}

type threadInfo struct {
	_     [2]uint64
	_     [2]int32
	state int32
	_     [5]int32
	_     [64]byte
}

// pidInfo is proc_pidinfo. It returns how many items of out were filled.
func pidInfo[T any](pid int, flavor uintptr, arg uint64, out []T) int {
	const sysProcInfo, callPIDInfo = 336, 2
	size := unsafe.Sizeof(out[0])
	n, _, errno := unix.Syscall6(sysProcInfo, callPIDInfo, uintptr(pid), flavor, uintptr(arg), uintptr(unsafe.Pointer(&out[0])), size*uintptr(len(out)))
	if errno != 0 {
		return 0
	}
	return int(n / size)
}

// activity returns the processor time that pid has used, in Mach ticks, and
// whether it is runnable or waits for a disk.
func activity(pid int) (used uint64, running bool) {
	const flavorTask, flavorThread, flavorThreadList, uninterruptible = 4, 5, 6, 4
	var task [1]taskInfo
	if pidInfo(pid, flavorTask, 0, task[:]) == 0 {
		return 0, false
	}
	used = task[0].user + task[0].system
	if task[0].running > 0 {
		return used, true
	}
	handles := make([]uint64, task[0].threads+1)
	for _, handle := range handles[:pidInfo(pid, flavorThreadList, 0, handles)] {
		var thread [1]threadInfo
		if pidInfo(pid, flavorThread, handle, thread[:]) == 1 && thread[0].state == uninterruptible {
			return used, true
		}
	}
	return used, false
}

func peerOf(fd int) (uid, pid int, err error) {
	cred, err := unix.GetsockoptXucred(fd, unix.SOL_LOCAL, unix.LOCAL_PEERCRED)
	if err != nil {
		return 0, 0, err
	}
	pid, _ = unix.GetsockoptInt(fd, unix.SOL_LOCAL, unix.LOCAL_PEERPID) // It fails once the peer hangs up.
	return int(cred.Uid), pid, nil
}
