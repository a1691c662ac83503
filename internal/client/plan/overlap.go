package plan

// Overlap is what decides whether a restart can keep the old program serving
// until the new one is ready.
type Overlap struct {
	// Wanted says that the Spec asks for it, and that a program serves.
	Wanted bool
	// KeeperObstacle says why the keeper that runs cannot make the launch, if it cannot.
	KeeperObstacle string
	// UnitChanged says that the backend or the unit's files are not the holder's.
	UnitChanged bool
}

// overlapObstacle says why a restart has to stop the old program first, or returns "".
func overlapObstacle(s Situation) string {
	switch {
	case s.Overlap.KeeperObstacle != "":
		return s.Overlap.KeeperObstacle
	case s.SocketLost:
		return "a deleted socket has to be made again"
	case s.Overlap.UnitChanged || s.Outdated || s.HolderUnit != s.Unit.Name:
		return "the change needs a new unit"
	}
	return ""
}

// Launch returns the steps of a start or a restart.
func Launch(s Situation) Plan {
	if !s.Restart || !s.Overlap.Wanted {
		return stopThenStart(s)
	}
	if obstacle := overlapObstacle(s); obstacle != "" {
		p := stopThenStart(s)
		p.CannotOverlap = obstacle
		return p
	}
	return Plan{Unit: s.Unit, Steps: []Step{{Op: StartBeside}, {Op: AwaitOldExit}}}
}
