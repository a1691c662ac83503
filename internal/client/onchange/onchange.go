// Package onchange restarts a daemon as soon as a file makes it stale. It runs
// in a client, and uses the same restart as any other.
package onchange

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"maps"
	"path/filepath"
	"slices"
	"time"

	"github.com/fsnotify/fsnotify"

	"github.com/toolctl-dev/toolctl/internal/client/execute"
	"github.com/toolctl-dev/toolctl/internal/client/plan"
	"github.com/toolctl-dev/toolctl/internal/stalekey"
	"github.com/toolctl-dev/toolctl/internal/stalekey/stamp"
	"github.com/toolctl-dev/toolctl/internal/sys/files"
	"github.com/toolctl-dev/toolctl/internal/sys/platform"
	"github.com/toolctl-dev/toolctl/internal/sys/proc"
)

const (
	// A burst of saves ends after a quiet time, or is cut off at maxBurst.
	quiet    = 100 * time.Millisecond
	maxBurst = 3 * time.Second
	// A program may load a library at any time, and no event tells of that. So the
	// list of its files is read again, at intervals that double between these.
	firstRefresh, lastRefresh = 200 * time.Millisecond, 15 * time.Second
)

// Config describes what to watch.
type Config struct {
	// Load returns the daemon as it is declared now. Nil, without an error, ends the loop.
	Load func(context.Context) (*execute.Daemon, error)
	// Restarted is told of each restart, of each that fails, and when none is needed after a failure.
	Restarted func(execute.Outcome, error)
	// Problems is told whenever the list changes of what keeps restarts from happening.
	Problems func([]string)
}

type loop struct {
	Config
	daemon   *execute.Daemon
	notifier notifier // its Watcher is nil while there is no descriptor for one
	stateDir string
	targets  *targets
	inputs   execute.Inputs
	// tried holds the sums at the last attempt, which is not made again for them.
	tried   map[string]string
	triedAt time.Time
	failed  bool
	// reported says that the last call of Restarted was for an error.
	reported bool

	// restarted is when the last restart ended, and writes how many write calls
	// the daemon had made shortly after.
	restarted time.Time
	writes    *uint64
	detector  loopDetector
	// looping are the paths whose changes restart nothing.
	looping []string

	loadErr, watchErr error
	problems          []string
}

// Run watches until ctx ends, or Load returns no daemon.
func Run(ctx context.Context, daemon *execute.Daemon, cfg Config) {
	l := &loop{Config: cfg, daemon: daemon, stateDir: files.Resolve(string(daemon.Dir()))}
	defer func() {
		if l.notifier.Watcher != nil {
			l.notifier.Close()
		}
	}()
	interval := firstRefresh
	for b := (burst{}); ctx.Err() == nil; b = l.wait(ctx, interval) {
		if !l.look(ctx, &b) {
			return
		}
		if interval = min(2*interval, lastRefresh); l.act(ctx, b) || b.stateChanged {
			interval = firstRefresh
		}
		l.reportProblems()
	}
}

// burst is the events that one look answers.
type burst struct {
	// paths counts the events on each file that certainly matters.
	paths                      map[string]int
	events, stateChanged, long bool
}

// wait returns once a burst has ended, or it is time to refresh.
func (l *loop) wait(ctx context.Context, refresh time.Duration) burst {
	b := burst{paths: map[string]int{}}
	timer := time.NewTimer(refresh)
	defer timer.Stop()
	var began time.Time
	var events <-chan fsnotify.Event
	var overflows <-chan error
	if l.notifier.Watcher != nil {
		events, overflows = l.notifier.Events, l.notifier.Errors
	}
	for {
		r := certain
		select {
		case <-ctx.Done():
			return b
		case <-timer.C:
			// kqueue sends no event for a link that is pointed elsewhere, and fsnotify
			// misses new files beside a broken link. So on macOS a refresh counts as an event.
			b.events = b.events || platform.MacOS && !b.stateChanged
			return b
		case <-overflows: // whatever the error, events were lost, so anything may have changed
		case event := <-events:
			if event.Name == l.stateDir || filepath.Dir(event.Name) == l.stateDir {
				if (event.Name == l.stateDir || filepath.Base(event.Name) == filepath.Base(l.daemon.Dir().HistoryPath())) && !b.stateChanged && !b.events {
					b.stateChanged = true
					timer.Reset(quiet)
				}
				continue
			}
			if r = l.targets.judge(event); r == irrelevant || l.loops(event.Name) {
				continue
			} else if r == certain {
				b.paths[event.Name]++
			}
		}
		if !b.events {
			began = time.Now()
		}
		if !b.events || r == certain {
			left := maxBurst - time.Since(began)
			b.events, b.long = true, left < quiet
			timer.Reset(min(quiet, left))
		}
	}
}

// look reads the daemon's inputs and watches them. It reports false once there
// is no daemon to watch.
func (l *loop) look(ctx context.Context, b *burst) bool {
	daemon, err := l.Load(ctx)
	if l.loadErr = err; err == nil {
		if l.daemon = daemon; daemon == nil {
			return false
		}
	}
	// A change in a directory that is or was not watched has sent no event.
	for range 3 {
		l.inputs = l.daemon.Inputs(ctx, l.inputs)
		l.targets = newTargets(l.inputs)
		var added bool
		added, l.watchErr = l.watch()
		if b.events = b.events || added || l.watchErr != nil; !added {
			break
		}
	}
	return true
}

// watch applies the targets, and reports whether that has added a directory.
func (l *loop) watch() (added bool, err error) {
	if l.notifier.Watcher == nil {
		if l.notifier.Watcher, err = fsnotify.NewBufferedWatcher(256); err != nil {
			return false, fmt.Errorf("it cannot watch its files: %w", explain(err))
		}
	}
	return l.notifier.apply(l.targets, l.stateDir)
}

// act restarts the daemon if its inputs call for it, and reports whether it has tried.
func (l *loop) act(ctx context.Context, b burst) bool {
	if l.writes == nil && !l.restarted.IsZero() && len(b.paths) == 0 {
		l.writes = l.countWrites()
	}
	l.failed = l.failed && l.inputs.CodeChanged
	differs := l.tried != nil && l.changed()
	// A file that loops has changed the key, which proves nothing about other events.
	changed := b.events && differs && (len(l.looping) == 0 || len(b.paths) > 0 || l.inputs.CodeChanged)
	// The first look, and one that finds a new library, may find the daemon stale.
	found := l.tried == nil || !l.failed && l.inputs.CodeChanged && len(l.looping) == 0
	if l.loadErr != nil || !changed && !found || changed && l.detectLoop(b) {
		return false
	}
	l.tried, l.triedAt = l.inputs.Sums, time.Now()
	outcome, err := l.daemon.Reach(ctx, execute.Goal{Renew: plan.IfStale, Revive: differs, KeepStopped: true})
	launched := outcome.Action == execute.Restarted || outcome.Action == execute.Spawned
	l.failed = err != nil || !launched && outcome.Verdict.State != stalekey.Fresh
	if ctx.Err() != nil {
		return false
	}
	if err == nil && !launched {
		if l.reported && outcome.Verdict.State == stalekey.Fresh {
			l.reported = false
			l.Restarted(outcome, nil)
		}
		return false
	}
	l.restarted, l.writes, l.reported = time.Now(), nil, err != nil
	l.Restarted(outcome, err)
	l.absorbBuild(ctx)
	return true
}

// changed reports whether a launch would differ from the last one tried.
func (l *loop) changed() bool {
	for name, sum := range l.inputs.Sums {
		old, known := l.tried[name]
		if known && old != sum && old != stalekey.NotHashed && sum != stalekey.NotHashed {
			return true
		}
		if st, _ := stamp.Of(name); old != sum && (st.ChangedAfter(l.triedAt) || !known && !st.IsFile()) {
			return true
		}
	}
	return false
}

// absorbBuild takes what the tasks have just built for tried, since the launch
// that followed them has used it.
func (l *loop) absorbBuild(ctx context.Context) {
	now := l.daemon.Inputs(ctx, l.inputs)
	if !now.Built.After(l.triedAt) {
		return
	}
	l.tried = maps.Clone(l.tried)
	for name, sum := range now.Sums {
		st, err := stamp.Of(name)
		if err == nil && !st.ChangedAfter(now.Built) || name == execute.KeyName && sum == now.LaunchedKey {
			l.tried[name] = sum
		}
	}
}

// detectLoop reports whether a burst is the daemon's own output, which is then left out.
func (l *loop) detectLoop(b burst) bool {
	var latest write
	var latestTime int64
	for path, events := range b.paths {
		st, _ := stamp.Of(path)
		if st.IsFile() && st.Ctime >= latestTime && (st.ChangedAfter(l.inputs.Built) || l.targets.watched(path)) {
			_, isCode := l.inputs.Sums[path]
			latest = write{path: path, delay: time.Unix(0, st.Ctime).Sub(l.restarted), isCode: isCode, constant: b.long && events > 10 && !isCode && len(b.paths) < 4}
			latestTime = st.Ctime
		}
	}
	if latest.path == "" {
		return false
	}
	now := l.countWrites()
	latest.byOthers = now != nil && l.writes != nil && *now == *l.writes && latest.delay > firstRefresh+quiet
	latest.constant = latest.constant || !latest.isCode && slices.ContainsFunc(l.processes(), func(id proc.ID) bool { return id.WritesTo(latest.path) })
	if l.restarted.IsZero() && !latest.constant {
		return false
	}
	looping := l.detector.add(latest)
	if looping == "" {
		return false
	}
	l.looping = append(l.looping, looping)
	return !slices.ContainsFunc(slices.Collect(maps.Keys(b.paths)), func(path string) bool {
		st, _ := stamp.Of(path)
		return st.IsFile() && !l.loops(path)
	})
}

func (l *loop) loops(path string) bool {
	return slices.ContainsFunc(l.looping, func(looping string) bool { return stalekey.Pattern{Base: looping}.Matches(path) })
}

func (l *loop) processes() []proc.ID {
	record := l.daemon.Dir().Record()
	family := proc.Family{Root: cmp.Or(record.Program.Leader, record.Holder), Foreign: func(id proc.ID) bool { return id == proc.Self() }}
	members, _ := family.Members()
	return members
}

// countWrites returns nil if the daemon's write calls cannot be counted.
func (l *loop) countWrites() *uint64 {
	var total *uint64
	for _, id := range l.processes() {
		if n, ok := id.Writes(); ok {
			total = cmp.Or(total, new(uint64))
			*total += n
		}
	}
	return total
}

func (l *loop) reportProblems() {
	l.looping = slices.DeleteFunc(l.looping, func(path string) bool {
		return !l.targets.paths[path] && !l.targets.watched(path) && l.targets.spelled[path] == ""
	})
	var problems []string
	if l.loadErr != nil && !errors.Is(l.loadErr, context.Canceled) {
		problems = append(problems, "changes restart nothing for the moment: "+l.loadErr.Error())
	}
	if l.watchErr != nil {
		problems = append(problems, l.watchErr.Error())
	}
	for _, path := range l.looping {
		problems = append(problems, fmt.Sprintf("it writes to %s itself, which would restart it in a loop; changes there restart nothing, so add it to ignore", path))
	}
	if !slices.Equal(problems, l.problems) {
		l.problems = problems
		l.Problems(problems)
	}
}
