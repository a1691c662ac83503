package lock

import (
	"crypto/sha256"
	"encoding/hex"
	"errors"
	"net"
	"sync"
	"time"
)

// Anchor is a backup lock on a key. It survives the deletion of the holder's files, and so keeps a
// second daemon from starting when the lock file is gone.
//
// A backup lock never blocks the main one. If it is not available, for example because another user
// has taken its name, it does nothing.
type Anchor struct {
	poked   chan struct{}
	once    sync.Once
	release func()
}

// TakeAnchor claims key. If a live process of this user, in this mount
// namespace, already has it, that process is notified and the error is ErrHeld.
func TakeAnchor(key string) (*Anchor, error) { return takeAnchor(key) }

// PokeAnchor tells the holder of key, if any, to check its files. It does not
// wait for the holder, which may be frozen. The pid is 0 if it is not known.
func PokeAnchor(key string) (pid int, held bool) { return pokeAnchor(key) }

// Poked yields a value after one or more notifications.
func (a *Anchor) Poked() <-chan struct{} { return a.poked }

// Release gives up the claim. Later calls do nothing.
func (a *Anchor) Release() { a.once.Do(a.release) }

func noopAnchor() *Anchor { return &Anchor{release: func() {}} }

// newAnchor returns a backup lock that is notified by each connection to listener.
func newAnchor(listener net.Listener, release func()) *Anchor {
	a := &Anchor{poked: make(chan struct{}, 1), release: release}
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
			case a.poked <- struct{}{}:
			default:
			}
		}
	}()
	return a
}

func digest(key string) string {
	sum := sha256.Sum256([]byte(key))
	return hex.EncodeToString(sum[:16])
}

// dial connects to a Unix socket. If its queue is full, it fails at once.
func dial(address string) (*net.UnixConn, error) {
	return net.DialUnix("unix", nil, &net.UnixAddr{Name: address, Net: "unix"})
}
