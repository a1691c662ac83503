package lock

import (
	"crypto/sha256"
	"encoding/hex"
	"errors"
	"net"
	"sync"
	"time"
)

// Backup is a second lock, on a key. It survives the deletion of the holder's files, and so keeps a
// second daemon from starting when the lock file is gone.
//
// A backup lock never blocks the main one. If it is not available, for example because another user
// has taken its name, it does nothing.
type Backup struct {
	notified chan struct{}
	once     sync.Once
	release  func()
}

// TakeBackup claims key. If a live process of this user, in this mount
// namespace, already has it, that process is notified and the error is ErrHeld.
func TakeBackup(key string) (*Backup, error) { return takeBackup(key) }

// NotifyBackup tells the holder of key, if any, to check its files. It does not
// wait for the holder, which may be frozen. The pid is 0 if it is not known.
func NotifyBackup(key string) (pid int, held bool) { return notifyBackup(key) }

// Notified yields a value after one or more notifications.
func (b *Backup) Notified() <-chan struct{} { return b.notified }

// Release gives up the claim. Later calls do nothing.
func (b *Backup) Release() { b.once.Do(b.release) }

func noopBackup() *Backup { return &Backup{release: func() {}} }

// newBackup returns a backup lock that is notified by each connection to listener.
func newBackup(listener net.Listener, release func()) *Backup {
	b := &Backup{notified: make(chan struct{}, 1), release: release}
	go func() {
		for {
			conn, err := listener.Accept()
			if errors.Is(err, net.ErrClosed) {
				return
			} else if err != nil { // Out of descriptors, for now.
				time.Sleep(100 * time.Millisecond)
				continue
			}
			conn.Close()
			select {
			case b.notified <- struct{}{}:
			default:
			}
		}
	}()
	return b
}

func digest(key string) string {
	sum := sha256.Sum256([]byte(key))
	return hex.EncodeToString(sum[:16])
}

// dial connects to a Unix socket. If its queue is full, it fails at once.
func dial(address string) (*net.UnixConn, error) {
	return net.DialUnix("unix", nil, &net.UnixAddr{Name: address, Net: "unix"})
}
