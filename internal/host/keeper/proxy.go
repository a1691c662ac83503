package keeper

import (
	"context"
	"net"
	"sync"
	"sync/atomic"
	"time"

	"github.com/toolctl-dev/toolctl"
	"github.com/toolctl-dev/toolctl/internal/host"
	"github.com/toolctl-dev/toolctl/internal/sys/relay"
	"github.com/toolctl-dev/toolctl/internal/sys/sockets"
)

// proxyDrain is how long open connections may delay the signal to stop. It lets
// a request that was just accepted reach the program; one that stays open, as
// to a database, would otherwise delay every stop by the whole timeout.
const proxyDrain = time.Second

// proxy forwards the Spec's one socket to the program. It accepts only once the
// program has been ready; until then connections wait in the kernel's backlog,
// where the next keeper finds them. A nil proxy does nothing.
type proxy struct {
	spec     toolctl.Spec
	listener net.Listener
	ctx      context.Context
	cancel   context.CancelFunc
	relays   sync.WaitGroup
	backend  atomic.Pointer[proxyBackend]
}

// proxyBackend is where connections go, until changed is closed.
type proxyBackend struct {
	up      bool
	port    int
	changed chan struct{}
	open    host.Activity // its connections
}

func newProxyBackend(up bool, port int) *proxyBackend {
	b := &proxyBackend{up: up, port: port, changed: make(chan struct{})}
	b.open.SetClosed(!up)
	return b
}

func (k *keeper) openProxy() error {
	if k.spec.Activation != toolctl.ActivationProxy || k.proxy != nil {
		return nil
	}
	listener, err := sockets.Listen(k.Sockets()[0], k.Activity.Admit)
	if err != nil {
		return err
	}
	p := &proxy{spec: k.spec, listener: listener}
	p.backend.Store(newProxyBackend(false, 0))
	p.ctx, p.cancel = context.WithCancel(context.Background())
	p.relays.Go(p.accept)
	k.proxy = p
	return nil
}

// closeProxy stops accepting, and gives open connections a moment to finish.
func (k *keeper) closeProxy() {
	p := k.proxy
	if p == nil {
		return
	}
	k.proxy = nil
	p.listener.Close()
	defer p.cancel()
	if p.backend.Load().up {
		p.await(min(proxyDrain, k.spec.StopTimeout))
	}
}

// await gives the relays some time to end.
func (p *proxy) await(limit time.Duration) {
	if p != nil {
		ctx, cancel := context.WithTimeout(context.Background(), limit)
		defer cancel()
		host.Await(ctx, p.relays.Wait)
	}
}

func (p *proxy) accept() {
	for {
		conn, err := p.listener.Accept()
		if err != nil {
			return
		}
		p.relays.Go(func() {
			if program, release := p.dial(); program != nil {
				defer release()
				relay.Join(conn, program)
			} else {
				conn.Close()
			}
		})
	}
}

// dial connects to the program, or after a crash to the next one.
func (p *proxy) dial() (_ net.Conn, release func()) {
	ctx, cancel := context.WithTimeout(p.ctx, p.spec.StopTimeout+p.spec.StartTimeout)
	defer cancel()
	for {
		to := p.backend.Load()
		var retry <-chan time.Time
		if release, admitted := to.open.Admit(); admitted {
			if conn, err := p.connect(ctx, to.port); err == nil {
				return conn, release
			}
			release()
			retry = time.After(20 * time.Millisecond) // its backlog is full, or its exit is yet to be seen
		}
		select {
		case <-to.changed:
		case <-retry:
		case <-ctx.Done():
			return nil, nil
		}
	}
}

func (p *proxy) connect(ctx context.Context, port int) (net.Conn, error) {
	if p.spec.Ready.Kind == toolctl.ProbeSocket {
		return sockets.Dial(ctx, toolctl.Address(p.spec.Ready.Target))
	}
	return sockets.DialPort(ctx, port)
}

// set says where new connections go. The function waits for those that went to
// the backend before.
func (p *proxy) set(up bool, port int) (drain func(context.Context)) {
	if p == nil {
		return func(context.Context) {}
	} else if now := p.backend.Load(); now.up == up && now.port == port {
		return func(context.Context) {}
	}
	old := p.backend.Swap(newProxyBackend(up, port))
	old.open.SetClosed(true)
	close(old.changed)
	return old.open.Drain
}
