// Package toolctl describes background daemons. A [Spec] describes one daemon, and every other
// package takes it:
//
//   - daemon runs inside a daemon: the instance lock, sockets, readiness and teardown.
//   - daemon/store keeps a daemon's durable state.
//   - supervisor runs inside a client: connect-or-spawn, stop, restart, watch.
//   - supervisor/spawn starts processes that outlive their caller.
//   - units and launchd turn a Spec into systemd units and launchd plists.
//
// The libraries never exit the process, print, or change its environment.
package toolctl
