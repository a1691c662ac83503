package lock

import (
	"os"
	"syscall"
	"testing"
	"time"

	"github.com/toolctl-dev/toolctl/internal/testing/testenv"
)

func wantHolder(t *testing.T, notify func(string) (int, bool), key string, want int) {
	t.Helper()
	if pid, held := notify(key); pid != want || held != (want != 0) {
		t.Fatalf("notify = %d, %v; want pid %d", pid, held, want)
	}
}

func wantPoke(t *testing.T, a *Backup) {
	t.Helper()
	select {
	case <-a.Notified():
	case <-time.After(time.Minute):
		t.Fatal("the holder was not notified")
	}
}

func exerciseBackup(t *testing.T, take func(string) (*Backup, error), notify func(string) (int, bool)) {
	key := t.TempDir()
	for range 2 {
		wantHolder(t, notify, key, 0)
		a, err := take(key)
		check(t, err)
		_, err = take(key)
		wantErr(t, err, ErrHeld)
		wantPoke(t, a)
		wantHolder(t, notify, key, os.Getpid())
		wantPoke(t, a)
		wantHolder(t, notify, key+"2", 0)
		a.Release()
		a.Release()
	}
}

func TestBackup(t *testing.T) { exerciseBackup(t, TakeBackup, NotifyBackup) }

func TestFileBackup(t *testing.T) {
	dir := testenv.ShortDir(t)
	take := func(key string) (*Backup, error) { return takeFileBackup(dir, key) }
	exerciseBackup(t, take, func(key string) (int, bool) { return notifyFileBackup(dir, key) })

	check(t, os.Chmod(dir, 0o777))
	for range 2 {
		_, err := take("inert where others can write")
		check(t, err)
	}
	if left, err := os.ReadDir(dir); len(left) > 0 || err != nil {
		t.Errorf("left behind: %v, %v", left, err)
	}
}

func TestBackupOfAFrozenThenDeadHolder(t *testing.T) {
	key := t.TempDir()
	other := holder(t, "backup", key)
	check(t, other.Process.Signal(syscall.SIGSTOP))
	// More notifications than a socket's queue holds by default.
	for range 4100 {
		wantHolder(t, NotifyBackup, key, other.Process.Pid)
	}
	_, err := TakeBackup(key)
	wantErr(t, err, ErrHeld)

	check(t, other.Process.Kill())
	_ = other.Wait()
	a, err := TakeBackup(key)
	check(t, err)
	defer a.Release()
	wantHolder(t, NotifyBackup, key, os.Getpid())
}
