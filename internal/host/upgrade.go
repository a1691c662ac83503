package host

import (
	"time"

	"github.com/toolctl-dev/toolctl/internal/state/instance"
	"github.com/toolctl-dev/toolctl/internal/state/wire"
)

// Upgrade is a client's request to start a launch beside the program that serves.
type Upgrade struct {
	wire.Upgrade
	// Answer takes the keeper's one response.
	Answer chan<- wire.Response
}

// upgradePoll bounds each wait for a keeper, so that a client can tell a slow
// program from a keeper that hangs.
const upgradePoll = time.Second

// upgrade passes on a request. Without one it waits for a phase to end.
func (s *session) upgrade(req wire.Request) bool {
	if s.cfg.Upgrades == nil {
		return s.send(wire.Refuse(wire.Unknown, "a native daemon cannot overlap"))
	}
	limit := time.After(upgradePoll)
	if req.Upgrade != nil {
		answer := make(chan wire.Response, 1)
		select {
		case s.cfg.Upgrades <- Upgrade{*req.Upgrade, answer}:
			return s.send(<-answer)
		case <-limit:
			return s.send(wire.Refuse(wire.Busy, "no program is ready to hand over"))
		}
	}
	s.mu.Lock()
	phase, changed := s.record.Upgrade.Phase, s.changed
	s.mu.Unlock()
	if phase == req.Phase {
		select {
		case <-changed:
		case <-limit:
		}
	}
	resp := s.status()
	s.mu.Lock()
	resp.Output = s.failedOutput
	s.mu.Unlock()
	return s.send(resp)
}

// SetUpgrade publishes how far an upgrade has come, and the output of one that has failed.
func (e *Engine) SetUpgrade(upgrade instance.Upgrade, output []string) {
	e.mu.Lock()
	defer e.mu.Unlock()
	if e.record.Upgrade, e.failedOutput = upgrade, output; e.lock.intact() {
		e.write()
	}
	close(e.changed)
	e.changed = make(chan struct{})
}

// SetLaunch stores a launch, and makes it the holder's own. The record has it at the next Set.
func (e *Engine) SetLaunch(launch instance.Launch) error {
	if err := e.cfg.Dir.WriteLaunch(launch, launch.Backend != instance.Detached && launch.Unit == ""); err != nil {
		return err
	}
	e.mu.Lock()
	defer e.mu.Unlock()
	e.cfg.Launch = launch
	r, spec := &e.record, launch.Spec
	r.Version, r.Contract, r.Path, r.StopTimeout = spec.Version, spec.Contract, launch.Base["PATH"], spec.StopTimeout
	return nil
}
