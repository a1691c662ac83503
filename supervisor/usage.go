package supervisor

import (
	"fmt"

	"github.com/toolctl-dev/toolctl/internal/state/instance"
	"github.com/toolctl-dev/toolctl/internal/sys/proc"
)

// Usage is what all of a daemon's processes use, its keeper included. Workers and
// other daemons that it has spawned are not its own. It is zero if nothing runs.
type Usage struct {
	// MemoryBytes is the proportional set size on Linux, so that shared pages count
	// once, and the physical footprint on macOS.
	MemoryBytes uint64 `json:"memory_bytes"`
	// CPUSeconds is the processor time so far, with that of children that have ended.
	CPUSeconds float64 `json:"cpu_seconds"`
}

// Usage measures the daemon. It starts nothing.
func (s *Supervisor) Usage() (Usage, error) {
	all, err := UsageOf(s)
	if err != nil {
		return Usage{}, err
	}
	return all[0], nil
}

// UsageOf measures several daemons with one pass over the machine's processes.
func UsageOf(daemons ...*Supervisor) ([]Usage, error) {
	processes, err := proc.TakeSnapshot()
	if err != nil {
		return nil, fmt.Errorf("list processes: %w", err)
	}
	all := make([]Usage, len(daemons))
	for i, s := range daemons {
		record := instance.Dir(s.Dir()).Record()
		own, _ := record.Holder.Getenv(instance.EnvSpawn)
		used := processes.Usage([]proc.ID{record.Holder, record.Program.Leader}, func(id proc.ID) bool {
			spawn, spawned := id.Getenv(instance.EnvSpawn)
			return spawned && spawn != own
		})
		all[i] = Usage{MemoryBytes: used.Memory, CPUSeconds: float64(used.CPU.Milliseconds()) / 1000}
	}
	return all, nil
}
