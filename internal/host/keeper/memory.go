package keeper

import (
	"runtime/debug"
	"sync/atomic"
	"time"
)

// Go keeps several megabytes of garbage that it would never collect in a process
// as quiet as a keeper.
const (
	// gcPercent also lowers the heap's smallest goal, from 4 MB to 1 MB.
	gcPercent = 25
	// A first collection costs memory too, so a few clients are not worth one.
	clientsPerRelease = 64
	quietTime         = 300 * time.Millisecond
)

// releaseMemory returns the function to call after each client. Once many have
// come and then none does, it gives free memory back to the system.
func releaseMemory() (afterClient func()) {
	debug.SetGCPercent(gcPercent)
	var clients atomic.Int64
	quiet := time.AfterFunc(time.Hour, func() {
		clients.Store(0)
		debug.FreeOSMemory()
	})
	quiet.Stop()
	return func() {
		if clients.Add(1) >= clientsPerRelease {
			quiet.Reset(quietTime)
		}
	}
}
