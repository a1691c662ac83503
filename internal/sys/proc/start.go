package proc

import (
	"errors"
	"fmt"
	"os"
	"runtime"
	"syscall"
	"time"

	"github.com/toolctl-dev/toolctl/internal/sys/platform"
)

// Command describes a process to start. It always gets a new process group.
type Command struct {
	// Path is the program. It is not looked up in PATH, and is relative to Dir.
	Path string
	// Args is the whole argv. Empty selects Path alone.
	Args []string
	// Env is the whole environment.
	Env []string
	// Dir is the working directory. Empty selects the caller's.
	Dir string
	// Files become descriptors 0, 1, 2 and so on. A nil entry, or a missing one
	// among the first three, is /dev/null. A pipe is put in blocking mode, as
	// by os/exec; a socket keeps its mode.
	Files []*os.File
	// Session gives the process a session of its own.
	Session bool
	// DieWithParent has the child (on macOS, its group) killed when this
	// process dies.
	DieWithParent bool
	// PIDVariables are set to the child's own pid, as LISTEN_PID has to be.
	PIDVariables []string
	// BeforeExec is called with the child, which waits for it, and never runs the
	// program if this process dies first. Without a helper (see EnableHelper), the
	// child does not wait.
	BeforeExec func(ID)
}

// busyWait bounds the retries of a program that is open for writing. A file
// just written stays so in any concurrent fork, until that child's exec.
const busyWait = time.Second

// Start runs cmd with no descriptor but cmd.Files, no ignored or blocked
// signal, and umask 022. The child is reaped whether or not anyone waits.
func Start(cmd Command) (*Child, error) {
	if len(cmd.Args) == 0 {
		cmd.Args = []string{cmd.Path}
	}
	cmd.Args, cmd.Env = KeepLoaderVariables(cmd.Path, cmd.Args, cmd.Env)
	start := func(cmd Command) (*Child, error) { return startChild(cmd, func(ID) {}) }
	if cmd.DieWithParent && platform.MacOS {
		start = startGuarded
	}
	deadline := time.Now().Add(busyWait)
	for pause := time.Millisecond; ; pause *= 2 {
		child, err := start(cmd)
		if err == nil {
			return child, nil
		}
		if !errors.Is(err, syscall.ETXTBSY) || time.Now().After(deadline) {
			return nil, fmt.Errorf("cannot run %s: %w", cmd.Path, explain(cmd, err))
		}
		time.Sleep(pause)
	}
}

// startChild keeps one thread for the child's whole life. The thread's signal mask, and
// on Linux its umask, can be set without touching the rest of the process; and
// the parent-death signal fires when the forking thread ends.
func startChild(cmd Command, forked func(ID)) (*Child, error) {
	child := &Child{done: make(chan struct{}), frozen: make(chan bool, 1)}
	started := make(chan error)
	goOnOwnThread(func() {
		err := child.fork(cmd)
		started <- err
		if err == nil {
			child.reap()
		}
	})
	if err := <-started; err != nil {
		return nil, err
	}
	if forked(child.ID); cmd.BeforeExec != nil {
		cmd.BeforeExec(child.ID)
	}
	if err := child.helper.exec(); err != nil {
		<-child.done
		return nil, err
	}
	return child, nil
}

// goOnOwnThread runs f on a thread that ends when f returns.
func goOnOwnThread(f func()) {
	go func() {
		runtime.LockOSThread()
		if !onMainThread() {
			f()
			return
		}
		// The main thread cannot end, and /proc/self shows its state. Occupy
		// it until another has been found.
		defer runtime.UnlockOSThread()
		moved := make(chan struct{})
		goOnOwnThread(func() {
			close(moved)
			f()
		})
		<-moved
	}()
}

func (c *Child) fork(cmd Command) (err error) {
	children.Lock()
	defer children.Unlock()
	umask, ignored, err := inheritedState()
	if err != nil {
		return err
	}
	if umask != childUmask && !setThreadUmask(childUmask) || len(cmd.PIDVariables) > 0 || cmd.BeforeExec != nil && helperPath() != "" {
		if cmd, c.helper, err = throughHelper(cmd); err != nil {
			return err
		}
		defer func() { c.helper.forked(err) }()
	}
	fds, release, err := descriptors(cmd.Files)
	if err != nil {
		return err
	}
	defer release()
	restoreMask, err := unblockSignals()
	if err != nil {
		return os.NewSyscallError("sigprocmask", err)
	}
	defer restoreMask()
	defer catchIgnored(ignored)()

	pid, err := syscall.ForkExec(cmd.Path, cmd.Args, &syscall.ProcAttr{Dir: cmd.Dir, Env: cmd.Env, Files: fds, Sys: sysProcAttr(cmd)})
	if err != nil {
		return err
	}
	// Nobody has reaped the child yet, so the pid is still its own.
	st, err := readStatus(pid)
	if err != nil && !errors.Is(err, ErrGone) {
		_ = syscall.Kill(-pid, syscall.SIGKILL)
		c.ID.PID = pid
		c.follow()
		return err
	}
	c.ID = status{pid: pid, start: st.start}.id()
	if children.byPID == nil {
		children.byPID = make(map[int]*Child)
	}
	children.byPID[pid] = c
	return nil
}

// guardScript reads a group's number, then kills the group if its input ends
// before a second line cancels that.
const guardScript = `read -r group && ! read -r dismissed && kill -KILL "-$group"`

// startGuarded emulates a parent-death signal with a shell that reads a
// pipe which only this process can write.
func startGuarded(cmd Command) (*Child, error) {
	r, w, err := os.Pipe()
	if err != nil {
		return nil, err
	}
	defer r.Close()
	guard := Command{Path: "/bin/sh", Args: []string{"sh", "-c", guardScript}, Dir: "/", Files: []*os.File{r}}
	if _, err := startChild(guard, func(ID) {}); err != nil {
		w.Close()
		return nil, fmt.Errorf("start its guard: %w", err)
	}
	cmd.DieWithParent = false
	dismiss := func() { w.Close() }
	child, err := startChild(cmd, func(id ID) {
		fmt.Fprintln(w, id.PID)
		dismiss = func() {
			fmt.Fprintln(w)
			w.Close()
		}
	})
	if err != nil {
		dismiss()
		return nil, err
	}
	go func() {
		<-child.Done()
		dismiss()
	}()
	return child, nil
}
