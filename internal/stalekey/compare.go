package stalekey

import (
	"fmt"
	"maps"
	"slices"
	"strings"
)

// State says whether a daemon needs a restart.
type State string

// The states.
const (
	Fresh   State = "fresh"
	Stale   State = "stale"
	Unknown State = "unknown" // never a reason to stop a daemon
)

// Verdict is a State and, unless it is Fresh, the reasons in a user's words.
type Verdict struct {
	State   State
	Reasons []string
	// Notes are what a user should know, although it does not decide the State.
	Notes []string
}

// maxMemberReasons bounds the reasons that one part gives.
const maxMemberReasons = 20

// Compare compares the key of a running daemon with that of a launch now.
//
// A part that cannot be read hides no change in another, with one exception:
// while the program cannot be read, the replacement may not be able to run, and
// the state is Unknown whatever else differs.
func Compare(running, now Key) Verdict {
	common := min(running.Revision, now.Revision)
	running, now = running.asOf(common), now.asOf(common)
	switch {
	case running.Version == 0:
		return Verdict{State: Unknown, Reasons: []string{"no key was recorded at the launch"}}
	case running.Version != now.Version:
		return Verdict{State: Unknown, Reasons: []string{fmt.Sprintf("the key was recorded in format %d, and this build uses format %d; a restart records a new one", running.Version, now.Version)}}
	case running.Sum != "" && running.Sum == now.Sum:
		return Verdict{State: Fresh}
	}

	var readErrors []string
	for _, p := range now.Parts {
		if p.Sum == "" {
			readErrors = append(readErrors, p.unreadable())
		}
	}
	for _, p := range running.Parts {
		if p.Sum == "" && !slices.Contains(readErrors, p.unreadable()) {
			readErrors = append(readErrors, p.title()+" could not be read at the launch: "+p.Error)
		}
	}
	changes := slices.Concat(
		programChanges(running.of(KindProgram, KindSupplied), now.of(KindProgram, KindSupplied)),
		argumentChanges(running.of(KindArgument), now.of(KindArgument)),
		namedChanges(running.of(KindVariable), now.of(KindVariable)),
		namedChanges(running.of(KindSetting), now.of(KindSetting)),
		fileChanges(running.of(KindFiles), now.of(KindFiles)),
	)
	switch {
	case len(changes) > 0 && allKnown(now.of(KindProgram)):
		return Verdict{State: Stale, Reasons: printable(append(changes, readErrors...))}
	case len(readErrors) > 0:
		return Verdict{State: Unknown, Reasons: printable(append(readErrors, changes...))}
	case running.Sum == "" || now.Sum == "":
		return Verdict{State: Unknown, Reasons: []string{"the key is incomplete"}}
	}
	return Verdict{State: Stale, Reasons: []string{"the key changed"}}
}

func (k Key) of(kinds ...Kind) []Part {
	return slices.DeleteFunc(slices.Clone(k.Parts), func(p Part) bool { return !slices.Contains(kinds, p.Kind) })
}

func allKnown(parts []Part) bool {
	return !slices.ContainsFunc(parts, func(p Part) bool { return p.Sum == "" })
}

func (p Part) unreadable() string { return "cannot read " + p.title() + ": " + p.Error }

func programChanges(old, now []Part) []string {
	if !allKnown(old) || !allKnown(now) {
		return nil // an unreadable program hides its interpreter and script too
	}
	if len(old) > 0 && len(now) > 0 && old[0].Kind != now[0].Kind {
		return []string{now[0].title() + " counts in place of " + old[0].title()}
	}
	return namedChanges(old, now)
}

// argumentChanges leaves out the arguments that only moved.
func argumentChanges(old, now []Part) []string {
	var reasons []string
	// A supplied key replaces the first word, which then has no part.
	oldFirst, nowFirst := len(old) > 0 && old[0].Name == "0", len(now) > 0 && now[0].Name == "0"
	if oldFirst && nowFirst {
		reasons = partChanges(old[0], now[0])
	}
	if oldFirst {
		old = old[1:]
	}
	if nowFirst {
		now = now[1:]
	}
	for len(old) > 0 && len(now) > 0 && old[0].Sum == now[0].Sum {
		old, now = old[1:], now[1:]
	}
	for len(old) > 0 && len(now) > 0 && old[len(old)-1].Sum == now[len(now)-1].Sum {
		old, now = old[:len(old)-1], now[:len(now)-1]
	}
	return append(reasons, namedChanges(old, now)...)
}

// namedChanges pairs parts by name, in order where a name recurs.
func namedChanges(old, now []Part) []string {
	var reasons []string
	unpaired := func(p Part, verb string) {
		if p.Kind == KindSetting {
			verb = "changed" // from or to its default
		}
		if p.Sum != "" {
			reasons = append(reasons, p.title()+" "+verb)
		}
	}
	for _, p := range now {
		i := slices.IndexFunc(old, func(q Part) bool { return q.Name == p.Name })
		if i < 0 {
			unpaired(p, "was added")
			continue
		}
		reasons = append(reasons, partChanges(old[i], p)...)
		old = slices.Delete(old, i, i+1)
	}
	for _, p := range old {
		unpaired(p, "was removed")
	}
	return reasons
}

func partChanges(old, now Part) []string {
	if old.Sum == now.Sum || old.Sum == "" || now.Sum == "" {
		return nil
	}
	if old.Entry != now.Entry && len(old.Members) > 0 && len(now.Members) > 0 {
		return []string{"the setting key changed"}
	}
	var reasons []string
	if old.Shape == now.Shape && len(old.Members) > 0 && len(now.Members) > 0 {
		for _, change := range closureChanges(old.Members, now.Members) {
			reasons = append(reasons, change+" in the closure of "+now.title())
		}
	}
	if len(reasons) == 0 {
		return []string{now.title() + " changed"}
	}
	return bounded(reasons, "store path")
}

// closureChanges names the members whose own contents differ.
func closureChanges(old, now []Member) []string {
	old, now = without(old, now), without(now, old)
	var changed, others []string
	for _, m := range now {
		pkg, to := splitVersion(m.Name)
		i := slices.IndexFunc(old, func(o Member) bool { p, _ := splitVersion(o.Name); return p == pkg })
		if i < 0 {
			others = append(others, m.Name+" is new")
			continue
		}
		if _, from := splitVersion(old[i].Name); from != to && from != "" && to != "" {
			changed = append(changed, fmt.Sprintf("%s changed from %s to %s", pkg, from, to))
		} else {
			changed = append(changed, m.Name+" changed")
		}
		old = slices.Delete(old, i, i+1)
	}
	for _, m := range old {
		others = append(others, m.Name+" is no longer")
	}
	return append(changed, others...)
}

// without returns, sorted, the members that have no match among the others: the
// same package with the same contents, in whichever version.
func without(members, others []Member) []Member {
	unversioned := func(m Member) Member {
		m.Name, _ = splitVersion(m.Name)
		m.Masked = ""
		return m
	}
	matches := map[Member]bool{}
	for _, m := range others {
		matches[unversioned(m)] = true
	}
	members = slices.SortedFunc(slices.Values(members), compareMembers)
	return slices.DeleteFunc(members, func(m Member) bool { return matches[unversioned(m)] })
}

// fileChanges takes at most one part on each side.
func fileChanges(old, now []Part) []string {
	if !allKnown(old) || !allKnown(now) || sumOfParts(old) == sumOfParts(now) {
		return nil
	}
	before, after := sumsByName(old), sumsByName(now)
	// If one side has only the sum of a file's directory, the file cannot be
	// called added or removed.
	summed := func(sums map[string]string, name string) bool {
		for i := range len(name) {
			if name[i] == '/' && sums[name[:i+1]] != "" {
				return true
			}
		}
		return false
	}
	names := slices.AppendSeq(slices.Collect(maps.Keys(before)), maps.Keys(after))
	slices.Sort(names)
	var reasons []string
	for _, name := range slices.Compact(names) {
		switch {
		case before[name] == after[name]:
		case strings.HasSuffix(name, "/"):
			reasons = append(reasons, "files in "+name+" changed")
		case before[name] != "" && after[name] != "":
			reasons = append(reasons, "the file "+name+" changed")
		case before[name] == "" && !summed(before, name):
			reasons = append(reasons, "the file "+name+" was added")
		case after[name] == "" && !summed(after, name):
			reasons = append(reasons, "the file "+name+" was removed")
		}
	}
	if len(reasons) == 0 {
		return []string{"the watched files changed"}
	}
	return bounded(reasons, "file")
}

func sumsByName(parts []Part) map[string]string {
	sums := map[string]string{}
	for _, p := range parts {
		for _, m := range p.Members {
			sums[m.Name] += m.Sum
		}
	}
	return sums
}

func bounded(reasons []string, noun string) []string {
	if more := len(reasons) - maxMemberReasons; more > 1 {
		return append(reasons[:maxMemberReasons], count(more, "more "+noun)+" changed")
	}
	return reasons
}
