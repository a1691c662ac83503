package observe

import (
	"context"
	"os"

	"github.com/toolctl-dev/toolctl/internal/backend"
	"github.com/toolctl-dev/toolctl/internal/backend/registry"
	"github.com/toolctl-dev/toolctl/internal/state/instance"
)

// Timer is what wakes a scheduled task.
type Timer struct {
	instance.Timer
	// Armed says that it is going to fire.
	Armed bool
	// Installed says that it belongs to the task's installed unit.
	Installed bool
	// SystemFile holds it if it is installed for the whole machine, where only root can change it.
	SystemFile string
}

// AsUnit names the unit that the timer starts.
func (t Timer) AsUnit() backend.Unit { return backend.Unit{Backend: t.Backend, Name: t.Unit} }

// Timer finds the task's timer, and asks its backend whether it is armed.
func (in *Instance) Timer(ctx context.Context, backends *registry.Connections) Timer {
	stored, _ := in.Dir.Timer()
	t := Timer{Timer: stored, Armed: stored.Resident.Alive()}
	if t.Unit != "" {
		t.Armed = backends.Inspect(ctx, t.AsUnit()).Listening
	}
	if t.Armed {
		return t
	}
	if found, ok := in.Installed(); ok {
		t = Timer{Timer: instance.Timer{Backend: found.Backend, Unit: found.Unit, Why: "it is installed"}, Installed: true}
		t.Armed = backends.Inspect(ctx, t.AsUnit()).Listening
		return t
	}
	if name, path := in.SystemTimer(); path != "" {
		return Timer{Timer: instance.Timer{Backend: name, Why: "it is a system service"}, Armed: true, SystemFile: path}
	}
	return t
}

// SystemTimer returns the backend and the file of a timer that is installed for the whole machine and
// wakes this instance. They are empty if there is none.
func (in *Instance) SystemTimer() (backend, path string) {
	if slots, _ := in.Dir.Slots(); slots.System {
		for _, b := range registry.All {
			if b.Units {
				if _, err := os.Stat(b.SystemTimer(in.Spec)); err == nil {
					return b.Name, b.SystemTimer(in.Spec)
				}
			}
		}
	}
	return "", ""
}
