package lock

import (
	"errors"
	"net"
	"os"
	"path/filepath"
	"strconv"

	"github.com/toolctl-dev/toolctl/internal/sys/files"
)

// takeFileBackup is for systems without abstract sockets. It takes a lock in dir whose note is the
// pid. Notifications come to a socket beside it.
func takeFileBackup(dir, key string) (*Backup, error) {
	if files.MakePrivate(dir) != nil || !trusted(dir) {
		return noopBackup(), nil
	}
	lockPath, socket := backupPaths(dir, key)
	claim, err := Try(lockPath)
	if errors.Is(err, ErrHeld) {
		notifyFileBackup(dir, key)
		return nil, ErrHeld
	} else if err != nil {
		return noopBackup(), nil
	}
	_ = claim.Write([]byte(strconv.Itoa(os.Getpid()))) // The lock works without the note.
	release := func() {
		// Nobody queues for this file, and there would be one for each key ever used.
		if claim.Intact() {
			os.Remove(socket)
			os.Remove(lockPath)
		}
		_ = claim.Release()
	}
	os.Remove(socket)
	listener, err := net.ListenUnix("unix", &net.UnixAddr{Name: socket, Net: "unix"})
	if err != nil {
		return &Backup{release: release}, nil
	}
	listener.SetUnlinkOnClose(false)
	_ = os.Chmod(socket, 0o600) // against the umask; the lock works without the socket
	return newBackup(listener, func() {
		listener.Close()
		release()
	}), nil
}

func notifyFileBackup(dir, key string) (pid int, held bool) {
	if !trusted(dir) {
		return 0, false
	}
	lockPath, socket := backupPaths(dir, key)
	held, note, _ := Inspect(lockPath)
	if !held {
		return 0, false
	}
	if conn, err := dial(socket); err == nil {
		conn.Close()
	}
	pid, _ = strconv.Atoi(string(note))
	return pid, true
}

func backupPaths(dir, key string) (lockPath, socket string) {
	base := filepath.Join(dir, digest(key))
	return base + ".lock", base + ".sock"
}

// trusted refuses a link too: any user could have created one at that path.
func trusted(dir string) bool {
	info, err := os.Lstat(dir)
	return err == nil && info.IsDir() && files.CheckPrivate(dir) == nil
}
