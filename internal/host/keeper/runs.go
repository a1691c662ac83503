package keeper

import (
	"path/filepath"
	"slices"
	"sync"
	"time"

	"github.com/toolctl-dev/toolctl/internal/state/instance"
	"github.com/toolctl-dev/toolctl/internal/sys/notify"
	"github.com/toolctl-dev/toolctl/internal/sys/proc"
)

// runs are those of a keeper that may still have processes. There are two only
// during an upgrade.
type runs struct {
	mu   sync.Mutex
	list []*run
}

// add calls start with a notify socket that no other run has, and keeps the run
// if it has started.
func (rs *runs) add(r *run, socketDir string, start func(alone bool) error) error {
	rs.mu.Lock()
	defer rs.mu.Unlock()
	r.all, r.notifyPath = rs, filepath.Join(socketDir, "notify.sock")
	if slices.ContainsFunc(rs.list, func(other *run) bool { return other.notifyPath == r.notifyPath }) {
		r.notifyPath = filepath.Join(socketDir, "notify2.sock") // no longer than control.sock, which fits
	}
	err := start(len(rs.list) == 0)
	if err == nil {
		rs.list = append(rs.list, r)
	}
	return err
}

func (rs *runs) remove(r *run) {
	rs.mu.Lock()
	defer rs.mu.Unlock()
	rs.list = slices.DeleteFunc(rs.list, func(other *run) bool { return other == r })
}

// other returns the run beside r, or nil.
func (r *run) other() *run {
	r.all.mu.Lock()
	defer r.all.mu.Unlock()
	for _, other := range r.all.list {
		if other != r {
			return other
		}
	}
	return nil
}

// orphans returns the run's descendants that have lost their parents. Daemons and
// workers that toolctl detached are meant to stay.
func (r *run) orphans(spare proc.ID) []proc.ID {
	found, other := proc.Orphans(), r.other()
	return slices.DeleteFunc(found, func(id proc.ID) bool {
		_, detached := id.Getenv(instance.EnvSpawn)
		return detached || id == spare || other != nil && !r.owns(id, other)
	})
}

// owns reports whether an orphan is surely r's and not the other's. One that may
// be either's ends with the last of them, or at the next upgrade.
func (r *run) owns(orphan proc.ID, other *run) bool {
	path, _ := orphan.Getenv("NOTIFY_SOCKET")
	return path == r.notifyPath || orphan.Start < other.child.ID.Start
}

// processes returns all that are known to be the run's.
func (r *run) processes() (all []proc.ID) {
	for _, group := range r.groups() {
		all = append(all, group.Members()...)
	}
	roots := append(r.orphans(proc.ID{}), all...)
	keeper := proc.Family{Root: proc.Self()}
	descendants, _ := keeper.Members()
	for _, id := range descendants { // for workers in groups of their own
		if !slices.Contains(all, id) && slices.ContainsFunc(roots, id.Within) {
			all = append(all, id)
		}
	}
	return all
}

// sharers is for the probes of a run whose sockets another may have too.
func (r *run) sharers() (own, others []proc.ID) {
	if other := r.other(); other != nil {
		return r.processes(), other.processes()
	}
	return nil, nil
}

// reports passes on what a program reports while it is the one in the record.
type reports struct {
	k     *keeper
	mu    sync.Mutex
	shown bool
	text  string
	main  proc.Group
}

func (to *reports) setShown(shown bool) {
	to.mu.Lock()
	defer to.mu.Unlock()
	if to.shown = shown; shown {
		to.k.reportText(to.text)
		to.k.reportMain(to.main)
	}
}

func (to *reports) reportText(line string) {
	to.mu.Lock()
	defer to.mu.Unlock()
	if to.text = line; to.shown {
		to.k.reportText(line)
	}
}

func (to *reports) reportMain(main proc.Group) {
	to.mu.Lock()
	defer to.mu.Unlock()
	if to.main = main; to.shown {
		to.k.reportMain(main)
	} else {
		to.k.Amend(func(r *instance.Record) { r.Others = append(slices.Clip(r.Others[:min(1, len(r.Others))]), main) })
		to.k.Save()
	}
}

func (to *reports) reportFirstMessage() { to.k.reportFirstMessage() }

// A client that waits for a stop needs the deadline of either program.
func (to *reports) reportDeadline(until time.Time) { to.k.reportDeadline(until) }

func (to *reports) storeFiles(m notify.Message) { to.k.storeFiles(m) }
