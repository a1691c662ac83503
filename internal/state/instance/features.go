package instance

import (
	"fmt"
	"slices"
	"strings"

	"github.com/toolctl-dev/toolctl"
	"github.com/toolctl-dev/toolctl/internal/state/envfile"
)

// FeaturesFlag makes "toolctl run" print its Features.
const FeaturesFlag = "--keeper-features"

// features are the settings that an older keeper would ignore.
var features = []struct {
	name string
	used func(Launch) bool
}{
	{"retries", func(l Launch) bool { return l.Spec.Retries != 0 }},
	{"session_env", func(l Launch) bool { return len(l.Spec.SessionEnv) > 0 }},
	{"tasks", func(l Launch) bool { return l.Spec.Task != nil }},
	{"schedule", func(l Launch) bool { return l.Spec.Scheduled() }},
	{"needs", func(l Launch) bool { return l.Needs.Change(l.Spec) }},
	{"udp", func(l Launch) bool {
		return slices.ContainsFunc(l.Spec.SocketNames(), func(name string) bool { return l.Spec.Sockets[name].Network() == "udp" })
	}},
	{"ignore", func(l Launch) bool { return len(l.Spec.Ignore) > 0 }},
	{"on_stale=at-once", func(l Launch) bool { return l.Spec.OnStale == toolctl.StaleAtOnce }},
	{"env_file-references", func(l Launch) bool { return envfile.HasReferences(l.Spec.EnvFiles) }},
	{"overlap", func(l Launch) bool { return l.Spec.Overlap }},
	{"stdin", func(l Launch) bool { return l.Spec.Stdin == toolctl.StdinOpen }},
	{"stop_mode", func(l Launch) bool { return l.Spec.StopMode == toolctl.StopMain }},
}

// Features names all that this keeper has.
func Features() (names []string) {
	for _, f := range features {
		names = append(names, f.name)
	}
	return names
}

// UsedFeatures names those that the launch uses.
func (l Launch) UsedFeatures() (names []string) {
	for _, f := range features {
		if f.used(l) {
			names = append(names, f.name)
		}
	}
	return names
}

// CheckFeatures refuses a launch that a newer toolctl has stored, if this
// keeper would ignore a part of it.
func (l Launch) CheckFeatures(keeper string) error {
	unknown := slices.DeleteFunc(slices.Clone(l.Features), func(name string) bool { return slices.Contains(Features(), name) })
	if len(unknown) > 0 {
		return TooOld(keeper, unknown)
	}
	return nil
}

// TooOld describes a keeper that lacks features.
func TooOld(keeper string, missing []string) error {
	return fmt.Errorf("%s is too old for %s; upgrade it, or do without", keeper, strings.Join(missing, " and "))
}
