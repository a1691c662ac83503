// Package daemon runs inside a daemon. [Main] does all that surrounds the
// daemon's own work:
//
//   - Of any number of processes that call it for one Spec, one runs.
//   - Sockets come from systemd, launchd or the last daemon, or are bound.
//   - Clients and the service manager learn of readiness once Start has returned.
//   - A request that was admitted is answered, also during an idle exit or a stop.
//   - Deleted lock files, sockets and records are restored.
//
// Clients use package supervisor. This package imports none of it, so that an
// edit to client code never makes a daemon look stale.
package daemon
