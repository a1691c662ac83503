package host

import (
	"context"
	"fmt"
	"os"
	"slices"
	"strconv"
	"strings"
	"time"

	"github.com/toolctl-dev/toolctl"
	"github.com/toolctl-dev/toolctl/internal/host/activate"
	"github.com/toolctl-dev/toolctl/internal/state/instance"
	"github.com/toolctl-dev/toolctl/internal/sys/sockets"
)

// heldSockets are the Spec's sockets.
type heldSockets struct {
	all sockets.Set
	// own are those that no manager holds, and whose paths are ours to remove.
	own sockets.Set
	// kept says that a client holds copies for the next holder.
	kept bool
}

func (h *heldSockets) close() {
	if !h.kept {
		h.own.Unlink()
	}
	h.all.Close()
}

// inherit collects the sockets that a manager, or the client that replaced the
// last holder, has passed to this process.
func (e *Engine) inherit() (h heldSockets) {
	take := func(name string, fd int) {
		if socket, err := sockets.FromFD(name, fd); err == nil {
			h.all = append(h.all, socket)
		}
	}
	switch {
	case os.Getenv("LISTEN_PID") == strconv.Itoa(os.Getpid()):
		count, _ := strconv.Atoi(os.Getenv("LISTEN_FDS"))
		for i := range min(count, 1024) {
			take("", 3+i)
		}
	case !e.cfg.Launched:
	case os.Getenv(instance.EnvSockets) != "":
		for i, name := range strings.Split(os.Getenv(instance.EnvSockets), ":") {
			take(name, 3+i)
		}
		h.own = slices.Clone(h.all)
	case e.Backend == instance.Launchd:
		for _, name := range e.cfg.Launch.Spec.SocketNames() {
			fds, _ := activate.Sockets(name) // what launchd does not hold is bound below
			for _, fd := range fds {
				take(name, fd)
			}
		}
	}
	return h
}

// bindSockets makes the held sockets those of the Spec: it keeps each inherited
// one that still has a declared address, and binds the rest.
func (e *Engine) bindSockets() error {
	spec, old := e.cfg.Launch.Spec, e.sockets
	e.sockets, e.record.Sockets = heldSockets{}, map[string]string{}
	var missing []string
	for _, name := range spec.SocketNames() {
		address := spec.Sockets[name].Canonical()
		e.record.Sockets[name] = address
		matches := func(s sockets.Socket) bool { return s.Address.Canonical() == address && s.Intact() }
		i := slices.IndexFunc(old.all, matches)
		if i < 0 {
			missing = append(missing, name)
			continue
		}
		socket := old.all[i]
		socket.Name = name
		e.sockets.all = append(e.sockets.all, socket)
		if j := slices.IndexFunc(old.own, matches); j >= 0 {
			e.sockets.own = append(e.sockets.own, socket)
			old.own = slices.Concat(old.own[:j], old.own[j+1:])
		}
		old.all = slices.Concat(old.all[:i], old.all[i+1:])
	}
	old.close() // first, since a new address may overlap one that is dropped
	var failure error
	for _, name := range missing {
		socket, err := sockets.Bind(name, spec.Sockets[name])
		if err != nil {
			failure = fmt.Errorf("socket %s: %w", name, err)
			break
		}
		e.sockets.all, e.sockets.own = append(e.sockets.all, socket), append(e.sockets.own, socket)
	}
	slices.SortFunc(e.sockets.all, func(a, b sockets.Socket) int { return strings.Compare(a.Name, b.Name) })
	return failure
}

// Sockets returns the Spec's sockets, in name order.
func (e *Engine) Sockets() sockets.Set {
	e.mu.Lock()
	defer e.mu.Unlock()
	return e.sockets.all
}

// LostSocket returns the address of a socket that clients can no longer reach,
// or that Rebind has failed to bind. If there is none it returns "".
func (e *Engine) LostSocket() string {
	e.mu.Lock()
	all, declared := e.sockets.all, e.cfg.Launch.Spec.Sockets
	e.mu.Unlock()
	for name, address := range declared {
		if !slices.ContainsFunc(all, func(s sockets.Socket) bool { return s.Name == name && s.Intact() }) {
			return address.Canonical()
		}
	}
	return ""
}

// Rebind binds the lost sockets again. Nothing may be using Sockets meanwhile.
func (e *Engine) Rebind() error {
	e.mu.Lock()
	defer e.mu.Unlock()
	return e.bindSockets()
}

// RejectPending closes the connections that made a manager start this process,
// which cannot serve them.
func RejectPending(spec toolctl.Spec) {
	e := Engine{cfg: Config{Launched: true, Launch: instance.Launch{Spec: spec}}}
	e.Backend, _ = Manager(true)
	if set := e.inherit().all; set.Pending() {
		RejectConnections(context.Background(), set)
	}
}

// RejectConnections closes new connections for one second. Otherwise one waiting
// connection would start a failing daemon a hundred times in that time.
func RejectConnections(ctx context.Context, set sockets.Set) {
	ctx, cancel := context.WithTimeout(ctx, time.Second)
	defer cancel()
	for ctx.Err() == nil && set.Await(ctx) == nil {
		set.Reject()
	}
}
