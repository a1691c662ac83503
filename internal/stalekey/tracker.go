package stalekey

import (
	"cmp"
	"context"
	"fmt"
	"maps"
	"path/filepath"
	"slices"
	"sync"
	"time"

	"github.com/toolctl-dev/toolctl/internal/stalekey/imports"
	"github.com/toolctl-dev/toolctl/internal/stalekey/stamp"
	"github.com/toolctl-dev/toolctl/internal/sys/files"
	"github.com/toolctl-dev/toolctl/internal/sys/proc"
)

// Tracker follows the code of one launch beyond its [Key]: the modules that it
// imports, and the executables and libraries that its processes have loaded.
// That is known only while it runs, so the daemon keeps the Tracker and clients
// ask it for a [Report]. Its methods are safe for concurrent use.
type Tracker struct {
	in       Input
	ignore   Patterns
	launched time.Time
	// inKey holds the files that the Key's program parts cover, by path and by inode.
	inKey    map[string]bool
	inKeyIDs map[uint64]bool
	looks    chan struct{}
	// followed is closed once Follow's work has ended.
	followed chan struct{}

	mu     sync.Mutex
	hasher *hasher
	// declared is the code that the command names, as it was before the launch.
	declared  *code
	family    proc.Family
	ended     <-chan struct{}
	processes map[proc.ID]*process
	// unsampled says that the family has changed since processes was filled in.
	unsampled bool
	emptyAt   time.Time
	// sums holds the hashes of loaded files, and unhashed those still to be read.
	sums     map[stamp.Stamp]string
	unhashed map[stamp.Stamp]string
}

// Report is what a Tracker finds at one moment.
type Report struct {
	Changes []Change `json:"changes,omitempty"`
	// Errors name the files that cannot be compared.
	Errors []string `json:"errors,omitempty"`

	// The rest is filled in only on request.
	Covers []string      `json:"covers,omitempty"`
	Gaps   []imports.Gap `json:"gaps,omitempty"`
	// Files holds the present hash of each file of code. Inputs are the other
	// files, and the directories, that decide which those are.
	Files  map[string]string `json:"files,omitempty"`
	Inputs []string          `json:"inputs,omitempty"`
	// Entries are the command lines of interpreters: those that run, or else
	// those that a launch would reach after another program.
	Entries []imports.Entry `json:"entries,omitempty"`
	// Running says that it describes processes, and not only a command.
	Running bool `json:"running,omitempty"`
	// Untracked says that the running daemon has not recorded these files.
	Untracked bool `json:"-"`
}

// NotHashed stands in a Report for the hash of a loaded file that has not changed.
const NotHashed = "loaded"

// Change is a file that differs from what the daemon runs.
type Change struct {
	Path   string `json:"path"`
	Reason string `json:"reason"`
}

// Track reads the code that a launch with the given key is about to run. Call
// it before the exec, so that an edit during the start makes the daemon stale.
// The env is the program's whole environment, or nil if only in says what it is. With a supplied key there is
// nothing to track, and the result is nil.
func Track(ctx context.Context, in Input, key Key, env map[string]string) *Tracker {
	if in.Spec.Key.Value != "" {
		return nil
	}
	t := &Tracker{
		in: in, ignore: NewPatterns(in.Spec.Ignore), launched: time.Now(), inKey: map[string]bool{}, inKeyIDs: map[uint64]bool{},
		looks: make(chan struct{}, 1), followed: make(chan struct{}), hasher: newHasher(ctx, cmp.Or(in.StoreDir, StoreDir()), in.Cache),
		sums: map[stamp.Stamp]string{}, unhashed: map[stamp.Stamp]string{},
	}
	for _, path := range key.Programs() {
		st, _ := stamp.Of(path) // the key reports what is missing
		t.inKey[path], t.inKeyIDs[st.Inode] = true, true
	}
	if env == nil {
		env = map[string]string{"PATH": in.Path, "HOME": files.Home()}
		maps.Copy(env, in.expandedEnv())
	}
	var c command
	c.add(in.Spec.Command, shellState{dir: in.Spec.Dir, env: env})
	t.declared = t.readCode(c, time.Time{})
	return t
}

// A Tracker looks at a new program by itself, from firstLook until startPeriod.
const firstLook, startPeriod = 25 * time.Millisecond, time.Second

// buildPeriod is how long it keeps looking for code that runs after
// another program. Nothing records when an exec happened, so only an early look
// can tell a later edit from the output of that program.
const buildPeriod = 2 * time.Minute

// Follow watches the processes of a family until ctx ends. It looks often at
// first, and then at each [Tracker.Look] and each Report.
func (t *Tracker) Follow(ctx context.Context, family proc.Family) {
	if t == nil {
		return
	}
	t.mu.Lock()
	t.family, t.ended = family, ctx.Done()
	t.mu.Unlock()
	go func() {
		defer close(t.followed)
		background := newHasher(ctx, string(t.hasher.store), t.in.Cache)
		awaited, building := t.declared.endsLater, true
		for began := time.Now(); ; {
			var timer <-chan time.Time
			if age := time.Since(began); (awaited || building) && age < buildPeriod {
				timer = time.After(firstLook)
			} else if age < startPeriod {
				timer = time.After(max(age/2, firstLook))
			}
			select {
			case <-ctx.Done():
				return
			case <-timer:
			case <-t.looks:
			}
			t.mu.Lock()
			t.sample(false)
			awaited, building = awaited && !t.runsLast(), len(t.declared.built) > 0
			t.mu.Unlock()
			t.hashLoaded(background)
		}
	}()
}

// Wait returns once the Tracker writes no more to its cache. Call it after the
// context of Follow has ended. It gives up on a read that hangs.
func (t *Tracker) Wait() {
	if t != nil {
		select {
		case <-t.followed:
		case <-time.After(time.Second):
		}
	}
}

// Look has the Tracker look at the processes soon. It does not wait.
func (t *Tracker) Look() {
	if t != nil {
		select {
		case t.looks <- struct{}{}:
		default:
		}
	}
}

// Empty reports whether a Report would have no file to check, as for a static
// program. It touches none of the daemon's files, so it cannot block.
func (t *Tracker) Empty() bool {
	if t == nil || !t.mu.TryLock() {
		return t == nil
	}
	defer t.mu.Unlock()
	if len(t.declared.programs) > 0 || len(t.declared.choices) > 0 || len(t.declared.scans) > 0 || len(t.declared.gaps) > 0 || len(t.processes) != 1 {
		return false
	}
	for id, p := range t.processes {
		if p.code != nil || slices.ContainsFunc(slices.Collect(maps.Values(p.images)), func(img *image) bool { return img != nil }) {
			return false
		}
		if time.Since(t.emptyAt) < firstLook {
			break // too short a time for a file to be loaded and then replaced
		}
		t.emptyAt = time.Now()
		if members, active := t.family.Members(); active && (len(members) != 1 || members[0] != id || id.Footprint() != p.footprint) {
			t.unsampled = true
		}
	}
	return !t.unsampled
}

// Report compares what the daemon runs with the files as they are now. While
// nothing has changed it opens none of them.
func (t *Tracker) Report(detailed bool) Report {
	if t == nil {
		return Report{}
	}
	t.mu.Lock()
	defer t.mu.Unlock()
	select {
	case <-t.ended:
		return Report{} // the next launch reads everything again
	default:
	}
	t.sample(false)
	r := t.compare(detailed)
	if len(r.Changes) > 0 {
		t.sample(true) // a library may have been reloaded at the same size
		r = t.compare(detailed)
	}
	if len(t.unhashed) > 0 {
		t.Look()
	}
	return r
}

// finding is the state of one file.
type finding struct {
	noun   string // such as "module"
	name   string
	sum    string // as it is now
	change string // such as "was removed"; empty if there is none
	err    error
}

// findings holds the first finding about each file.
type findings map[string]finding

func (t *Tracker) compare(detailed bool) Report {
	codes := []*code{t.declared}
	for _, p := range t.processes {
		if p.code != nil && !slices.Contains(codes, p.code) {
			codes = append(codes, p.code)
		}
	}
	found := findings{}
	for i, c := range codes {
		t.compareCode(c, detailed, func(path string, f finding) {
			// What was read before the launch is better evidence than what was read after.
			if i == 0 || !t.declared.has(path) {
				found[path] = f
			}
		})
	}
	t.compareImages(detailed, func(path string, f finding) {
		if f.change != "" || found[path].noun == "" {
			found[path] = f
		}
	})

	r := Report{Files: map[string]string{}, Running: t.ended != nil}
	counts := map[string]int{}
	for _, path := range slices.Sorted(maps.Keys(found)) {
		f := found[path]
		if t.inKey[path] && f.noun != nounLoaded || t.ignore.Matches(path) {
			continue
		}
		title := "the " + f.noun + " " + cmp.Or(f.name, path)
		if f.err != nil {
			r.Errors = append(r.Errors, fmt.Sprintf("cannot read %s: %v", title, f.err))
		} else if f.change != "" {
			r.Changes = append(r.Changes, Change{path, title + " " + f.change})
		}
		if counts[f.noun]++; detailed {
			r.Files[path] = f.sum
		}
	}
	if detailed {
		t.describe(&r, codes, counts)
	}
	return r
}

func (t *Tracker) describe(r *Report, codes []*code, counts map[string]int) {
	for _, kind := range [][3]string{
		{nounProgram, "the other programs and scripts that it runs", "file"},
		{nounModule, "the project's modules that it imports", "file"},
		{nounPackage, "the installed packages", "package"},
		{nounLoaded, "the executables and libraries that its processes have loaded", "file"},
	} {
		if n := counts[kind[0]]; n > 0 {
			r.Covers = append(r.Covers, fmt.Sprintf("%s (%s)", kind[1], count(n, kind[2])))
		}
	}
	if counts[nounChoice] > 0 {
		r.Covers = append(r.Covers, "the files, such as .tool-versions, that tell its version manager what to run")
	}
	for _, c := range codes {
		r.Gaps = append(r.Gaps, c.gaps...)
		for _, s := range c.scans {
			r.Gaps, r.Inputs = append(r.Gaps, s.latest.Gaps...), append(r.Inputs, s.latest.Inputs()...)
			r.Entries = append(r.Entries, s.entry)
		}
	}
	if !r.Running {
		r.Entries = t.declared.later
	}
	slices.SortStableFunc(r.Gaps, func(a, b imports.Gap) int { return cmp.Compare(a.What, b.What) })
	r.Gaps = slices.CompactFunc(r.Gaps, func(a, b imports.Gap) bool { return a.What == b.What })
	slices.Sort(r.Inputs)
	r.Inputs = slices.DeleteFunc(slices.Compact(r.Inputs), func(path string) bool {
		_, isCode := r.Files[path]
		return isCode || t.ignore.Matches(path)
	})
}

// AddImports adds the files that entries import to a Report on a command. A
// daemon that has failed has no process to show them.
func (r *Report) AddImports(ctx context.Context, entries []imports.Entry, ignore Patterns) {
	for _, entry := range entries {
		result := imports.Scan(ctx, entry, nil)
		for path, file := range result.Files {
			if r.Files != nil && !ignore.Matches(path) {
				r.Files[path] = file.Sum
			}
		}
		r.Inputs = append(r.Inputs, slices.DeleteFunc(result.Inputs(), ignore.Matches)...)
	}
}

// inStore reports whether a file is in the Nix store, where none ever changes.
func (t *Tracker) inStore(path string) bool {
	_, _, ok := t.hasher.store.split(filepath.Clean(path))
	return ok
}

// With returns the verdict on a daemon whose code has been compared as well.
// While its program cannot be read the state stays Unknown, as in [Compare].
func (v Verdict) With(r Report, now Key) Verdict {
	var changes []string
	for _, c := range r.Changes {
		if reason := "the file " + c.Path + " changed"; !slices.Contains(v.Reasons, reason) {
			changes = append(changes, c.Reason)
		}
	}
	changes = bounded(changes, "file")
	switch {
	case len(changes) > 0 && allKnown(now.of(KindProgram)):
		v.State = Stale
	case len(r.Errors) > 0 && v.State == Fresh:
		v.State = Unknown
	}
	v.Reasons = slices.Concat(v.Reasons, printable(changes), printable(r.Errors[:min(len(r.Errors), maxMemberReasons)]))
	return v
}
