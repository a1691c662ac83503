package plan

import (
	"github.com/toolctl-dev/toolctl/internal/backend"
)

// Situation is all that the steps of a launch depend on. One exists only for a
// launch that has passed every check that can be made beforehand.
type Situation struct {
	// Can is what the chosen backend does.
	Can backend.Capabilities
	// Unit is the installed unit, or a transient one that can run the new launch.
	// It is zero if there is neither, and NewUnit is then made.
	Unit, NewUnit backend.Unit
	// Installed and Armed describe Unit. Outdated says that its installed files
	// have to be rewritten, and SocketLost that a path no longer leads to its socket.
	Installed, Armed, Outdated, SocketLost bool
	// Units are all that may run the daemon or hold its sockets.
	Units []backend.Unit

	// Held says that a holder lives, in HolderUnit if it has one.
	Held       bool
	HolderUnit string
	// HolderListens says that the holder, and no manager, has bound the sockets.
	HolderListens bool
	// CallerInside says that the caller is in the holder's process group.
	CallerInside bool

	// Restart says that a running program is replaced. IfIdle lets it refuse
	// while it is in use.
	Restart, IfIdle bool
	// Lazy leaves the start of the program to the first connection.
	Lazy    bool
	Overlap Overlap
}

// Op is the kind of a Step.
type Op string

// The steps up to TakeSockets leave the old daemon as it is.
const (
	Capture      Op = "capture"      // a native daemon's state, for the next one
	Prepare      Op = "prepare"      // the first hash, and Nix's roots
	TakeSockets  Op = "take sockets" // copies, which listen during the replacement
	StopIfIdle   Op = "stop if idle" // the holder may refuse, which ends the plan
	NoteRestart  Op = "note restart" // in the history
	WriteUnits   Op = "write units"
	StopUnit     Op = "stop unit"
	StopHolder   Op = "stop holder"
	StoreLaunch  Op = "store launch"
	Arm          Op = "arm"             // the manager listens; there is no process to wait for
	CreateUnit   Op = "create unit"     // this and the next three wait for readiness
	StartUnit    Op = "start unit"      // which runs no holder
	RestartUnit  Op = "restart unit"    // behind its sockets
	ExitAndWait  Op = "exit to restart" // the holder exits so that its manager starts it again
	KeepRunning  Op = "keep running"    // store the launch for the daemon that runs
	StartBeside  Op = "start beside"    // the keeper runs both programs until the new one is ready
	AwaitOldExit Op = "await old exit"  // the keeper stops the old one
)

// Step is one action of the executor.
type Step struct {
	Op Op
	// Unit is set for StopUnit.
	Unit backend.Unit
}

// Plan is the steps of a launch, and the unit that will run it.
type Plan struct {
	Unit backend.Unit
	// Create says that the unit has yet to be made.
	Create bool
	Steps  []Step
	// CannotOverlap says why the old program stops first, although overlap is wanted.
	CannotOverlap string
}

func (p *Plan) add(op Op, wanted bool) {
	if wanted {
		p.Steps = append(p.Steps, Step{Op: op})
	}
}

// stopThenStart is the order without overlap. Whatever can fail without harm
// comes before the old daemon is told to stop.
func stopThenStart(s Situation) Plan {
	p := Plan{Unit: s.Unit}
	// A transient unit with no sockets ends with its process, and only a socket
	// unit that starts again makes a lost path again.
	if s.Unit.Name == "" || !s.Installed && (s.SocketLost || s.IfIdle && !s.Armed) {
		p.Unit, p.Create = s.NewUnit, true
	}
	inPlace := s.Held && !p.Create && s.HolderUnit == p.Unit.Name && !s.IfIdle && !s.SocketLost

	p.add(Capture, s.Restart)
	p.add(Prepare, true)
	p.add(TakeSockets, !s.Can.Units && s.HolderListens)
	p.add(StopIfIdle, s.IfIdle)
	p.add(NoteRestart, s.Restart)
	p.add(WriteUnits, s.Outdated)
	if s.Installed && s.SocketLost {
		p.Steps = append(p.Steps, Step{StopUnit, p.Unit})
	}
	for _, old := range s.Units {
		if old != p.Unit {
			p.Steps = append(p.Steps, Step{StopUnit, old})
		}
	}
	p.add(StopHolder, s.Held && !inPlace)
	p.add(StoreLaunch, true)
	switch {
	case inPlace && s.Can.RestartsInTwoSteps && s.CallerInside:
		p.add(ExitAndWait, true)
	case inPlace:
		p.add(RestartUnit, true)
	case s.Lazy && s.Can.Units:
		p.add(Arm, true)
	case p.Create:
		p.add(CreateUnit, true)
	default:
		p.add(StartUnit, true)
	}
	return p
}

// Installed is what an install knows once it has written the unit's files.
type Installed struct {
	Situation
	// Serving says that the holder is ready, and Decision what to do about it then.
	Serving  bool
	Decision Decision
	// Rewritten says that the files differ from those of the last launch, and
	// Disarmed that writing them has closed the sockets.
	Rewritten, Disarmed bool
}

// Install returns the steps that bring the daemon into its installed unit.
func Install(i Installed) Plan {
	// systemd arms no socket of a running service.
	inUnit := i.Restart && i.Serving && i.HolderUnit == i.Unit.Name && !i.Disarmed
	if inUnit && i.Decision != Replace && (!i.Rewritten || i.Decision == Report) {
		return Plan{Unit: i.Unit, Steps: []Step{{Op: KeepRunning}}}
	}
	i.Overlap.UnitChanged = i.Overlap.UnitChanged || i.Rewritten || i.Disarmed
	return Launch(i.Situation)
}
