//go:build linux

package proc

import (
	"context"
	"errors"
	"fmt"
	"io"
	"os"
	"os/signal"
	"runtime"
	"slices"
	"strings"
	"syscall"
	"testing"
	"time"

	"golang.org/x/sys/unix"

	"github.com/toolctl-dev/toolctl/internal/sys/platform"
	"github.com/toolctl-dev/toolctl/internal/testing/testenv"
)

func init() {
	roles["adopter"] = adopter
	roles["masked"] = masked
	roles["signals"] = func() any {
		signal.Ignore(syscall.SIGPIPE, syscall.SIGTTOU, syscall.Signal(40))
		cmd := shell("exec grep -E '^Sig(Blk|Ign)' /proc/self/status")
		cmd.Files = []*os.File{nil, os.Stdout}
		_, err := Start(cmd)
		_, _ = io.Copy(io.Discard, os.Stdin)
		return err
	}
	roles["headless"] = func() any {
		go func() {
			_, _ = io.Copy(io.Discard, os.Stdin)
			os.Exit(0)
		}()
		_, _, errno := unix.Syscall(unix.SYS_EXIT, 0, 0, 0) // This thread only.
		return errno
	}
	if os.Getenv("PROC_TEST_ROLE") == "headless" {
		runtime.LockOSThread() // In init, this keeps main on the first thread.
	}
}

// masked becomes the role "signals", with every signal blocked.
func masked() any {
	runtime.LockOSThread()
	var all unix.Sigset_t
	all.Val[0]--
	_ = unix.PthreadSigmask(unix.SIG_SETMASK, &all, nil)
	return syscall.Exec(os.Args[0], os.Args, []string{"PROC_TEST_ROLE=signals", "PATH=" + os.Getenv("PATH")})
}

func TestSignalStateIsClean(t *testing.T) {
	s := launch(t, play(t, "masked"))
	s.expect("SigBlk:\t0000000000000000")
	var ignored uint64
	_, err := fmt.Sscanf(s.line(), "SigIgn: %x", &ignored)
	const reservedByLibc = 7 << 31
	if ignored&^reservedByLibc != 0 || err != nil {
		t.Errorf("ignored signals: %x, %v", ignored, err)
	}
}

// adopter prints the pid of an orphan that it has adopted.
func adopter() any {
	if err := Adopt(); err != nil {
		return err
	}
	for code := range 50 {
		child, err := Start(shell(fmt.Sprint("true & exit ", code)))
		if err != nil || child.Exit().Code != code {
			return fmt.Sprint("lost status ", code, err)
		}
	}
	for _, id := range Orphans() {
		_ = id.Wait(context.Background())
	}
	own := shell("read x")
	own.Files = []*os.File{os.Stdin}
	reader, ownErr := Start(own)
	parent, err := Start(shell("sleep 600 &"))
	if err := errors.Join(ownErr, err); err != nil {
		return err
	}
	<-parent.Done()
	if orphans := Orphans(); len(orphans) != 1 {
		return orphans
	}
	orphan, family := Orphans()[0], Family{Root: reader.ID}
	if members, _ := family.Members(); len(members) != 2 || !slices.Contains(members, reader.ID) || !slices.Contains(members, orphan) {
		return fmt.Sprint("the family is ", members)
	}
	return orphan.PID
}

func TestAdopt(t *testing.T) {
	if platform.MacOS {
		t.Skip("macOS has no subreaper")
	}
	cmd := play(t, "adopter")
	cmd.Session = true
	orphan := launch(t, cmd).named()
	check(t, orphan.Signal(syscall.SIGKILL))
	testenv.Eventually(t, "the orphan to be reaped", func() error {
		if _, err := readStatus(orphan.PID); err == nil {
			return errors.New("it is still listed")
		}
		return nil
	})
}

func TestAliveWhileAnyThreadIs(t *testing.T) {
	s := launch(t, play(t, "headless"))
	testenv.Eventually(t, "the first thread to end", func() error {
		if st, err := readStat(procPath(s.ID.PID, "stat")); st.state != 'Z' {
			return errors.Join(fmt.Errorf("state %c", st.state), err)
		}
		return nil
	})
	wantErr(t, s.ID.Wait(within(t, 20*time.Millisecond)), context.DeadlineExceeded)
	wantIDs(t, s.group.Members(), s.ID)
	check(t, s.ID.Signal(syscall.SIGKILL))
	check(t, s.ID.Wait(patient(t)))
}

func TestStartWaitsForAWriter(t *testing.T) {
	f, err := os.OpenFile(t.TempDir()+"/program", os.O_WRONLY|os.O_CREATE, 0o700)
	check(t, err)
	_, err = f.WriteString("#!/bin/sh\necho ran\n")
	check(t, err)
	time.AfterFunc(20*time.Millisecond, func() { f.Close() })
	launch(t, Command{Path: f.Name()}).expect("ran")
}

func TestStartRefusesANonProgram(t *testing.T) {
	defer syscall.Umask(syscall.Umask(childUmask))
	path := t.TempDir() + "/text"
	check(t, os.WriteFile(path, []byte("echo no first line\n"), 0o700))
	if _, err := Start(Command{Path: path}); !errors.Is(err, syscall.ENOEXEC) || !strings.Contains(err.Error(), "#!") {
		t.Errorf("got %v", err)
	}
}
