package proc

import "context"

// Follow returns the Child for a descendant that Start did not make. Its exit
// status is known if it has become a child of this process by then; see Adopt.
func Follow(id ID) *Child {
	children.Lock()
	defer children.Unlock()
	if known := children.byPID[id.PID]; known != nil {
		return known
	}
	child := &Child{ID: id, done: make(chan struct{}), frozen: make(chan bool, 1)}
	if children.byPID == nil {
		children.byPID = make(map[int]*Child)
	}
	children.byPID[id.PID] = child
	go func() {
		// An adopted process can be waited for at once, which also shows a suspension.
		if child.exit = child.follow(); child.exit.Code < 0 {
			_ = id.Wait(context.Background()) // it fails only with its context
			child.exit = child.follow()
		}
		child.forget()
	}()
	return child
}
