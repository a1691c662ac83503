// Package observe finds out what an instance is doing now. It takes no lock, and
// starts and stops nothing.
package observe

import (
	"cmp"
	"errors"
	"fmt"
	"os"
	"slices"
	"sync/atomic"
	"time"

	"github.com/toolctl-dev/toolctl"
	"github.com/toolctl-dev/toolctl/internal/backend"
	"github.com/toolctl-dev/toolctl/internal/backend/registry"
	"github.com/toolctl-dev/toolctl/internal/state/instance"
)

// Instance is one daemon, as a client declares it.
type Instance struct {
	// Spec has its defaults written out.
	Spec     toolctl.Spec
	Dir      instance.Dir
	Timeouts Timeouts
	// Needs returns what its needs give it now. Nil is nothing.
	Needs func() instance.Needs
	// answered spares a caller that connects often the reading of the record.
	answered atomic.Pointer[instance.Record]
}

// Timeouts are those that a Spec does not have.
type Timeouts struct {
	Handshake time.Duration // for an answer from a daemon
	Lock      time.Duration // for other operations to finish
	Kill      time.Duration // for a killed process to exit
	Manager   time.Duration // for a service manager to do what involves no daemon
}

// New returns the Instance that keeps its state in dir. The chosen timeouts win over the environment.
func New(dir instance.Dir, spec toolctl.Spec, chosen Timeouts) (*Instance, error) {
	var errs []error
	read := func(name string, given, otherwise time.Duration) time.Duration {
		text := os.Getenv(name)
		if given < 0 {
			errs = append(errs, fmt.Errorf("one of Options.Timeouts is %s; give a time above zero, or leave it out", given))
		}
		if given != 0 || text == "" {
			return cmp.Or(given, otherwise)
		}
		d, err := time.ParseDuration(text)
		if err != nil || d <= 0 {
			errs = append(errs, fmt.Errorf("%s is %q, which is not a time; write one such as 5s", name, text))
		}
		return d
	}
	spec = spec.WithDefaults()
	in := &Instance{Spec: spec, Dir: dir, Timeouts: Timeouts{
		Handshake: read("TOOLCTL_HANDSHAKE_TIMEOUT", chosen.Handshake, 2*time.Second),
		Lock:      read("TOOLCTL_LOCK_TIMEOUT", chosen.Lock, spec.StopTimeout+spec.StartTimeout+30*time.Second),
		Kill:      read("TOOLCTL_KILL_TIMEOUT", chosen.Kill, 5*time.Second),
		Manager:   read("TOOLCTL_MANAGER_TIMEOUT", chosen.Manager, 30*time.Second),
	}}
	return in, errors.Join(errs...)
}

// Installation is an installed unit or agent.
type Installation struct {
	backend.Installation
	Backend string
}

// AsUnit names the installed unit.
func (i Installation) AsUnit() backend.Unit { return backend.Unit{Backend: i.Backend, Name: i.Unit} }

// FindInstalled finds the unit of spec's name, whatever its state directory.
func FindInstalled(spec toolctl.Spec) (Installation, bool) {
	for _, b := range registry.All {
		if !b.Units {
			continue
		}
		if found, ok := b.Installed(spec); ok {
			return Installation{found, b.Name}, true
		}
	}
	return Installation{}, false
}

// Installed finds the unit of this instance, as opposed to one of the same name
// that was given another state directory.
func (in *Instance) Installed() (Installation, bool) {
	found, ok := FindInstalled(in.Spec)
	if !ok || found.Instance == "" || found.Instance == string(in.Dir) {
		return found, ok
	}
	return found, instance.Dir(found.Instance).BackupLockKey() == in.Dir.BackupLockKey()
}

// Units returns every unit that may run the daemon or hold its sockets.
func (in *Instance) Units(seen Observation, last instance.Launch) (all []backend.Unit) {
	add := func(name, unit string) {
		if u := (backend.Unit{Backend: name, Name: unit}); unit != "" && !slices.Contains(all, u) {
			all = append(all, u)
		}
	}
	if seen.Held {
		add(seen.Record.Backend, seen.Record.Unit)
	}
	add(last.Backend, last.Unit)
	if found, ok := in.Installed(); ok && in.Spec.Task == nil { // a task's installed unit is its timer's
		add(found.Backend, found.Unit)
	}
	return all
}

// Backends returns connections for this instance's units. The caller closes them.
func (in *Instance) Backends() *registry.Connections {
	return &registry.Connections{Timeout: in.Timeouts.Manager, HasUnit: func(name string) bool {
		last, _ := in.Dir.Launch()
		record := in.Dir.Record()
		found, installed := in.Installed()
		return last.Backend == name && last.Unit != "" || record.Backend == name && !record.Ended ||
			installed && found.Backend == name && found.Instance != ""
	}}
}

// JournalName is what the journal files a native daemon's output under.
func (in *Instance) JournalName() string { return in.Spec.App + "-" + in.Spec.ID() }

// Addresses returns the declared sockets as a record shows them.
func (in *Instance) Addresses() map[string]string {
	all := map[string]string{}
	for name, address := range in.Spec.Sockets {
		all[name] = address.Canonical()
	}
	return all
}
