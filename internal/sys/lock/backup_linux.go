//go:build !likemacos

package lock

import (
	"errors"
	"net"
	"os"
	"path/filepath"
	"strconv"
	"strings"
	"time"

	"golang.org/x/sys/unix"

	"github.com/toolctl-dev/toolctl/internal/sys/files"
	"github.com/toolctl-dev/toolctl/internal/sys/proc"
)

// answerWait is how long to wait to tell a dying holder from a frozen one.
const answerWait = 250 * time.Millisecond

// backupAddress includes the mount namespace, because containers that share a
// network may each have their own files at the same path.
func backupAddress(key string) string {
	namespace, _ := os.Readlink("/proc/self/ns/mnt")
	return "@toolctl/" + strconv.Itoa(os.Geteuid()) + "/" + digest(namespace+"\x00"+key)
}

func takeBackup(key string) (*Backup, error) {
	address := backupAddress(key)
	// A name that is taken but has no holder is usually being released or taken.
	for pause := time.Millisecond; pause < 200*time.Millisecond; pause *= 2 {
		listener, err := net.ListenUnix("unix", &net.UnixAddr{Name: address, Net: "unix"})
		if err == nil {
			return newBackup(listener, func() { closeListener(listener) }), nil
		}
		if !errors.Is(err, unix.EADDRINUSE) {
			break
		}
		if _, err := notify(address, answerWait); err == nil {
			return nil, ErrHeld
		} else if errors.Is(err, errOtherUser) {
			break
		}
		time.Sleep(pause)
	}
	return noopBackup(), nil
}

// closeListener shuts the socket down first. A child between fork and exec shares it,
// and it would keep accepting connections for us.
func closeListener(listener *net.UnixListener) {
	_ = files.WithFD(listener, func(fd int) error { return unix.Shutdown(fd, unix.SHUT_RDWR) })
	listener.Close()
}

func notifyBackup(key string) (pid int, held bool) {
	pid, err := notify(backupAddress(key), 0)
	return pid, err == nil
}

var errOtherUser = errors.New("another user has taken the backup lock's name")

// notify connects to address and returns its holder. The kernel names the peer
// without its help, so a frozen holder is found too.
//
// A holder that is dying may have dropped its lock and not yet its backup lock. With a timeout,
// notify tells it from a live one: a live one closes the connection normally, whereas the kernel
// resets a connection that was never accepted.
func notify(address string, timeout time.Duration) (pid int, err error) {
	conn, err := dial(address)
	if errors.Is(err, unix.EAGAIN) {
		return findListener(address)
	} else if err != nil {
		return 0, err
	}
	defer conn.Close()
	uid, pid, err := proc.Peer(conn)
	if err != nil {
		return 0, err
	}
	if uid != os.Geteuid() {
		return 0, errOtherUser
	}
	_ = conn.SetReadDeadline(time.Now().Add(timeout))
	if _, err := conn.Read(make([]byte, 1)); errors.Is(err, unix.ECONNRESET) {
		return 0, err
	}
	if _, err := proc.Identify(pid); pid != 0 && errors.Is(err, proc.ErrGone) {
		return 0, err
	}
	return pid, nil
}

// findListener searches this user's processes for the socket at address. It is the slow fallback
// for a frozen holder whose connection queue is full.
func findListener(address string) (pid int, err error) {
	table, err := os.ReadFile("/proc/net/unix")
	if err != nil {
		return 0, err
	}
	sockets := socketsAt(string(table), address)
	processes, _ := filepath.Glob("/proc/[0-9]*")
	for _, dir := range processes {
		if info, err := os.Stat(dir); err != nil || files.Owner(info) != os.Geteuid() {
			continue
		}
		links, _ := filepath.Glob(dir + "/fd/*")
		for _, link := range links {
			if target, _ := os.Readlink(link); sockets[target] {
				return strconv.Atoi(filepath.Base(dir))
			}
		}
	}
	return 0, errOtherUser
}

// socketsAt returns the sockets that the text of /proc/net/unix has at address,
// spelled as the links in /proc/PID/fd spell them.
func socketsAt(table, address string) map[string]bool {
	sockets := make(map[string]bool)
	for line := range strings.Lines(table) {
		// The name is all the rest of the line, and may have spaces in it.
		const inode = 6
		if fields := strings.Fields(line); len(fields) == inode+2 && strings.HasSuffix(line, fields[inode]+" "+address+"\n") {
			sockets["socket:["+fields[inode]+"]"] = true
		}
	}
	return sockets
}
