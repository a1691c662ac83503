package keeper

import (
	"runtime"
	"runtime/debug"
	"sync"
	"sync/atomic"
	"time"
)

// By default Go keeps megabytes of garbage in a process as quiet as a keeper.
const (
	// gcPercent lowers the heap's smallest goal from 4 MB to 1 MB.
	gcPercent = 25
	// A collection costs a millisecond, so a few clients are not worth one.
	clientsPerRelease = 16
	afterClients      = 300 * time.Millisecond
	afterLaunch       = 30 * time.Second
)

// limitMemory gives free memory back to the system soon after the launch, and
// whenever many clients have come and then none does. It returns the function to
// call after each client.
func limitMemory() (afterClient func()) {
	runtime.MemProfileRate = 0 // its samples are spread over a large table
	// Not at once, since collections would slow the launch.
	lowerGoal := sync.OnceFunc(func() { debug.SetGCPercent(gcPercent) })
	var clients atomic.Int64
	release := time.AfterFunc(afterLaunch, func() {
		clients.Store(0)
		lowerGoal()
		defer runtime.GOMAXPROCS(runtime.GOMAXPROCS(1)) // the others' caches are freed
		runtime.GC()                                    // what sync.Pool holds survives one collection
		debug.FreeOSMemory()
	})
	return func() {
		if clients.Add(1) >= clientsPerRelease {
			lowerGoal()
			release.Reset(afterClients)
		}
	}
}
