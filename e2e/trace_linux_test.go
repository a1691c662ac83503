package e2e

import (
	"errors"
	"os/exec"
	"runtime"
	"sync"
	"syscall"
	"unsafe"

	"golang.org/x/sys/unix"

	"github.com/toolctl-dev/toolctl/internal/testing/testenv"
)

// syscallInfo is the kernel's ptrace_syscall_info at the entry of a call.
type syscallInfo struct {
	op     uint8
	_      [23]byte
	number uint64
	args   [6]uint64
}

// entersStep reports whether a stopped thread is about to change something that
// another process can see.
func entersStep(tid int) bool {
	var info syscallInfo
	_, _, errno := unix.Syscall6(unix.SYS_PTRACE, unix.PTRACE_GET_SYSCALL_INFO, uintptr(tid), unsafe.Sizeof(info), uintptr(unsafe.Pointer(&info)), 0, 0)
	if errno != 0 || info.op != unix.PTRACE_SYSCALL_INFO_ENTRY {
		return false
	}
	switch info.number {
	case unix.SYS_RENAMEAT, unix.SYS_RENAMEAT2, unix.SYS_UNLINKAT, unix.SYS_MKDIRAT, unix.SYS_SYMLINKAT, unix.SYS_PWRITE64,
		unix.SYS_BIND, unix.SYS_SENDMSG, unix.SYS_KILL, unix.SYS_PIDFD_SEND_SIGNAL:
		return true
	case unix.SYS_WRITE:
		return info.args[2] != 8 // that is the runtime, which wakes its poller
	case unix.SYS_CLONE:
		return info.args[0]&unix.CLONE_THREAD == 0
	}
	return false
}

// killAtStep runs toolctl and kills it just before the given step. It reports
// false if the command had fewer steps, and has succeeded.
func (w *world) killAtStep(step int, args ...string) (killed bool) {
	w.Helper()
	runtime.LockOSThread() // a tracer is a thread
	defer runtime.UnlockOSThread()
	cmd := exec.Command(testenv.Bin("toolctl"), args...)
	cmd.Dir, cmd.Env, cmd.SysProcAttr = w.dir, w.env, &syscall.SysProcAttr{Ptrace: true, Setpgid: true}
	w.check(cmd.Start())
	pid := cmd.Process.Pid
	defer func() { _ = cmd.Process.Release() }()
	for first := true; ; first = false {
		var status unix.WaitStatus
		tid, err := unix.Wait4(-pid, &status, unix.WALL, nil)
		if errors.Is(err, unix.EINTR) {
			continue
		}
		w.check(err)
		pass := 0
		switch sig := status.StopSignal(); {
		case !status.Stopped() && tid != pid:
			continue
		case !status.Stopped():
			if status.Exited() && status.ExitStatus() != 0 {
				w.Fatalf("%q exited with %d", args, status.ExitStatus())
			}
			return status.Signaled()
		case first:
			w.check(unix.PtraceSetOptions(pid, unix.PTRACE_O_TRACECLONE|unix.PTRACE_O_TRACESYSGOOD|unix.PTRACE_O_EXITKILL))
		case sig == unix.SIGTRAP|0x80:
			if entersStep(tid) {
				if step--; step == 0 {
					w.check(unix.Kill(pid, unix.SIGKILL))
				}
			}
		case sig != unix.SIGTRAP && sig != unix.SIGSTOP:
			pass = int(sig)
		}
		_ = unix.PtraceSyscall(tid, pass) // it may have been killed
	}
}

// traceable writes a program that runs the witness so that any process of this
// user may trace it, which some kernels allow only to ancestors.
func (w *world) traceable() string {
	testenv.Need(w, "python3")
	w.write("traceable", `#!/usr/bin/env -S python3 -IS
import ctypes, os, sys
PR_SET_PTRACER, ANY = 0x59616D61, ctypes.c_ulong(-1)
ctypes.CDLL(None).prctl(PR_SET_PTRACER, ANY, 0, 0, 0)
os.execv(`+quote(testenv.Bin("witness"))+`, sys.argv)
`)
	return "./traceable"
}

// holdAtExit keeps a process from exiting, even when it is killed, until release
// is called. It keeps its locks meanwhile, as one that hangs in the kernel does.
func (w *world) holdAtExit(pid int) (release func()) {
	w.Helper()
	id := w.identify(pid)
	seized, released := make(chan syscall.Errno), make(chan struct{})
	go func() {
		runtime.LockOSThread()
		defer runtime.UnlockOSThread()
		_, _, errno := unix.Syscall6(unix.SYS_PTRACE, unix.PTRACE_SEIZE, uintptr(pid), 0, unix.PTRACE_O_TRACEEXIT, 0, 0)
		if seized <- errno; errno != 0 {
			return
		}
		// No stop is resumed before the release, not even one for a signal: a kill may
		// turn that into the stop at the exit just before it is resumed.
		<-released
		for {
			var status unix.WaitStatus
			_, err := unix.Wait4(pid, &status, unix.WALL, nil)
			switch {
			case errors.Is(err, unix.EINTR):
			case err != nil || !status.Stopped():
				return
			default:
				_ = unix.PtraceCont(pid, 0)
			}
		}
	}()
	if errno := <-seized; errno != 0 {
		w.Fatalf("cannot trace process %d: %v", pid, errno)
	}
	release = sync.OnceFunc(func() {
		close(released)
		_ = id.Signal(syscall.SIGKILL)
		testenv.Eventually(w, "the held process is gone", func() error {
			if id.Alive() {
				return errors.New("it lives")
			}
			return nil
		})
	})
	w.Cleanup(release)
	return release
}
