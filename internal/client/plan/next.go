// Package plan decides what a start, a restart or an install does. Every
// function is pure: package observe supplies the facts, and execute acts.
package plan

import "github.com/toolctl-dev/toolctl/internal/state/instance"

// Renewal says when a running daemon is replaced.
type Renewal int

// The renewals.
const (
	Implicitly Renewal = iota // as Decide says
	IfStale                   // and one that does not run is not started
	Always
	Never
)

// Progress is a call's goal, how far it has come, and what it sees now.
type Progress struct {
	Renew Renewal
	// Revive lets IfStale replace a daemon that has failed, hangs, or waits to be
	// tried again. Crashed says that the last holder was killed.
	Revive, Crashed bool
	// Launched says that this call has launched the daemon already.
	Launched bool
	// Held says that a holder lives, and Same that the call's first look found it too.
	Held, Same bool
	State      instance.State
}

// Move is what a call does about one observation.
type Move int

// The moves.
const (
	Skip          Move = iota // leave it stopped
	Spawn                     // launch it
	Restart                   // launch it in place of the holder
	Fail                      // report that this call's launch has failed
	AwaitResponse             // give a silent holder its time
	AwaitChange               // it is starting or stopping
	Wake                      // a keeper listens, and runs no program
	Judge                     // it serves, so Decide
)

// Next returns the move.
func Next(p Progress) Move {
	failed, silent := p.State == instance.Failed, p.State == instance.Unresponsive
	revive := p.Revive && !p.Launched
	switch {
	case revive && (failed || !p.Held && p.Crashed):
		return Spawn
	case revive && p.Held && p.Same && (silent || p.State == instance.Restarting):
		return Restart
	case p.Renew == IfStale && !p.Launched && (!p.Held || failed || silent):
		return Skip
	case p.Held && failed && p.Launched:
		return Fail
	case !p.Held || failed:
		return Spawn
	// A daemon launched since the call began is as good as one launched for it.
	case p.Renew == Always && !p.Launched && (p.Same || silent):
		return Restart
	case silent:
		return AwaitResponse
	case p.State == instance.Listening:
		return Wake
	case !p.State.Serving():
		return AwaitChange
	}
	return Judge
}
