// Package storebench measures the store side by side with its peers.
package storebench

import (
	"context"
	"errors"
	"fmt"
	"os"
	"runtime"
	"time"

	"github.com/toolctl-dev/toolctl/bench/turns"
	"github.com/toolctl-dev/toolctl/daemon/store"
)

// A Row compares the store with a peer on one piece of work. Both figures are
// medians, in Unit. More is better for a rate, and less for a time.
type Row struct {
	Work, Peer   string
	Ours, Theirs float64
	Unit         string
}

// Run takes every measurement, in a directory that it makes in dir and removes
// afterwards. The figures mean little unless dir is on a real disk.
func Run(dir string) ([]Row, error) {
	return run(dir, sizes{rounds: 7, writers: 64, perWriter: 50, lone: 1000, jobs: 2000, events: 1_000_000})
}

type sizes struct {
	rounds, writers, perWriter, lone, jobs, events int
}

func run(parent string, n sizes) ([]Row, error) {
	var rows []Row
	for _, measure := range []func(string, sizes) ([]Row, error){manyWriters, loneWriter, checkpointPause, recovery} {
		dir, err := os.MkdirTemp(parent, "storebench")
		if err != nil {
			return nil, err
		}
		more, err := measure(dir, n)
		if err = errors.Join(err, os.RemoveAll(dir)); err != nil {
			return nil, err
		}
		rows = append(rows, more...)
	}
	return rows, nil
}

// A job is both the event and an entry of the state, as in a job runner.
type job struct {
	ID        int       `json:"id"`
	Command   []string  `json:"command"`
	Dir       string    `json:"dir"`
	Status    string    `json:"status"`
	PID       int       `json:"pid"`
	Submitted time.Time `json:"submitted"`
}

type jobs map[int]job

func (s *jobs) apply(j job) {
	if *s == nil {
		*s = jobs{}
	}
	(*s)[j.ID] = j
}

func newJob(id int) job {
	return job{
		ID: id, Command: []string{"make", "-j4", fmt.Sprint("target-", id)}, Dir: "/srv/checkouts/project",
		Status: "running", PID: 10_000 + id, Submitted: time.Now(),
	}
}

// openJobs opens a store that takes no automatic checkpoint.
func openJobs(dir string) (*store.Store[jobs, job], error) {
	return store.Open(context.Background(), dir, (*jobs).apply, store.Options{CheckpointBytes: -1})
}

// timed returns how long work took, in the given unit.
func timed(unit time.Duration, work func() error) (float64, error) {
	start := time.Now()
	err := work()
	return float64(time.Since(start)) / float64(unit), err
}

// recovery opens a log, and one a tenth as long. If recovery is linear, an
// event costs the same in both.
func recovery(dir string, n sizes) ([]Row, error) {
	var trials []func() (float64, error)
	for _, events := range []int{n.events, n.events / 10} {
		dir := fmt.Sprint(dir, "/", events)
		if err := fill(dir, events, n.jobs); err != nil {
			return nil, err
		}
		trials = append(trials, func() (float64, error) {
			runtime.GC()
			total, err := timed(time.Microsecond, func() error {
				s, err := openJobs(dir)
				if err != nil {
					return err
				}
				return s.Close()
			})
			return total / float64(events), err
		})
	}
	m, err := turns.Medians(min(n.rounds, 3), trials...)
	if err != nil {
		return nil, err
	}
	return []Row{{fmt.Sprintf("recovery of %d events", n.events), fmt.Sprintf("recovery of %d events", n.events/10), m[0], m[1], "µs/event"}}, nil
}

// fill stores that many events about so many jobs. It puts ten in each write,
// or the fsyncs would take longer than all the measurements.
func fill(dir string, events, distinct int) error {
	const writers, perWrite = 100, 10
	s, err := openJobs(dir)
	if err != nil {
		return err
	}
	err = concurrently(writers, events/writers/perWrite, func(i int) error {
		batch := make([]job, perWrite)
		for k := range batch {
			batch[k] = newJob((i*perWrite + k) % distinct)
		}
		return s.Append(batch...)
	})
	return errors.Join(err, s.Close())
}
