package host

import (
	"strings"
	"time"

	sd "github.com/coreos/go-systemd/v22/daemon"

	"github.com/toolctl-dev/toolctl/internal/state/instance"
	"github.com/toolctl-dev/toolctl/internal/state/wire"
)

// Reload is a request to reload. It has room for its result, or is nil if nobody waits.
type Reload chan Reloaded

// Reloaded is the result of a reload.
type Reloaded struct {
	Err     error
	Warning string
}

func (s *session) requestReload(req wire.Request) bool {
	if !req.Wait {
		Offer(s.cfg.Reloads, nil)
		return s.send(wire.Response{})
	}
	ctx, stop := s.whileConnected()
	resp, request := wire.Refuse(wire.Leaving, "the daemon is stopping"), make(Reload, 1)
	for queue, waiting := s.cfg.Reloads, true; waiting; {
		select {
		case queue <- request:
			queue = nil
			continue
		case result := <-request:
			if resp = (wire.Response{Warning: result.Warning}); result.Err != nil {
				resp = wire.Refuse(wire.Failed, result.Err.Error())
			}
		case <-ctx.Done():
		}
		waiting = false
	}
	stop()
	return s.send(resp)
}

// reloadLog limits what is told of reloads to one a second, so that a flood of
// them neither fills the history nor waits for the manager.
type reloadLog struct {
	began time.Time
	told  bool
}

// noteReload tells the manager that a reload begins or ends, and reports whether
// the change belongs in the history.
func (e *Engine) noteReload(state instance.State, reason string) bool {
	if state != instance.Reloading {
		if e.reload.told {
			e.Notify(sd.SdNotifyReady)
		}
		return e.reload.told || state != instance.Ready || reason != ""
	}
	if e.reload.told = time.Since(e.reload.began) >= time.Second; e.reload.told {
		e.reload.began = time.Now()
		e.Notify(strings.TrimSpace(sd.SdNotifyReloading + "\n" + sd.SdNotifyMonotonicUsec()))
	}
	return e.reload.told
}
