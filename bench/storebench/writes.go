package storebench

import (
	"encoding/binary"
	"encoding/json"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"sync"
	"time"

	bolt "go.etcd.io/bbolt"

	"github.com/toolctl-dev/toolctl/bench/turns"
)

// concurrently calls write with each number below writers*each.
func concurrently(writers, each int, write func(i int) error) error {
	errs := make([]error, writers)
	var wg sync.WaitGroup
	for w := range writers {
		wg.Go(func() {
			for i := 0; i < each && errs[w] == nil; i++ {
				errs[w] = write(w*each + i)
			}
		})
	}
	wg.Wait()
	return errors.Join(errs...)
}

// manyWriters compares durable appends with bbolt's Batch. By default, Batch
// waits 10 ms for more writers than there are, so it is also measured with its
// batch size set to their number.
func manyWriters(dir string, n sizes) ([]Row, error) {
	s, err := openJobs(filepath.Join(dir, "store"))
	if err != nil {
		return nil, err
	}
	defer s.Close()
	db, err := bolt.Open(filepath.Join(dir, "bolt"), 0o600, nil)
	if err != nil {
		return nil, err
	}
	defer db.Close()

	rate := func(write func(int) error) (float64, error) {
		seconds, err := timed(time.Second, func() error { return concurrently(n.writers, n.perWriter, write) })
		return float64(n.writers*n.perWriter) / seconds, err
	}
	batch := func(size int) func() (float64, error) {
		return func() (float64, error) {
			db.MaxBatchSize = size
			return rate(func(i int) error { return boltAppend(db, newJob(i)) })
		}
	}
	m, err := turns.Medians(n.rounds,
		func() (float64, error) { return rate(func(i int) error { return s.Append(newJob(i)) }) },
		batch(db.MaxBatchSize), batch(n.writers))
	if err != nil {
		return nil, err
	}
	work := fmt.Sprintf("durable appends, %d writers", n.writers)
	return []Row{
		{work, "bbolt Batch", m[0], m[1], "appends/s"},
		{work, fmt.Sprintf("bbolt Batch, MaxBatchSize %d", n.writers), m[0], m[2], "appends/s"},
	}, nil
}

func boltAppend(db *bolt.DB, j job) error {
	value, err := json.Marshal(j)
	if err != nil {
		return err
	}
	return db.Batch(func(tx *bolt.Tx) error {
		b, err := tx.CreateBucketIfNotExists([]byte("events"))
		if err != nil {
			return err
		}
		b.FillPercent = 1 // keys only ever grow
		seq, err := b.NextSequence()
		if err != nil {
			return err
		}
		return b.Put(binary.BigEndian.AppendUint64(nil, seq), value)
	})
}

// loneWriter compares one append with writing and syncing a ready-made line.
func loneWriter(dir string, n sizes) ([]Row, error) {
	s, err := openJobs(filepath.Join(dir, "store"))
	if err != nil {
		return nil, err
	}
	defer s.Close()
	f, err := os.Create(filepath.Join(dir, "bare"))
	if err != nil {
		return nil, err
	}
	defer f.Close()
	j := newJob(1)
	line, err := json.Marshal(j)
	if err != nil {
		return nil, err
	}
	line = append(line, '\n')

	m, err := turns.Medians(n.lone,
		func() (float64, error) { return timed(time.Microsecond, func() error { return s.Append(j) }) },
		func() (float64, error) {
			return timed(time.Microsecond, func() error {
				_, err := f.Write(line)
				return errors.Join(err, f.Sync())
			})
		})
	if err != nil {
		return nil, err
	}
	return []Row{{"durable append, lone writer", "bare write and fsync", m[0], m[1], "µs"}}, nil
}

// checkpointPause finds the slowest append, its own fsync included, of a writer
// that runs through a checkpoint; and of one that runs as long without.
func checkpointPause(dir string, n sizes) ([]Row, error) {
	if err := fill(dir, n.jobs, n.jobs); err != nil {
		return nil, err
	}
	s, err := openJobs(dir)
	if err != nil {
		return nil, err
	}
	defer s.Close()

	j := newJob(1)
	slowestDuring := func(work func() error) (slowest float64, err error) {
		done := make(chan error, 1)
		go func() { done <- work() }()
		for err == nil && (slowest == 0 || len(done) == 0) {
			var ms float64
			ms, err = timed(time.Millisecond, func() error { return s.Append(j) })
			slowest = max(slowest, ms)
		}
		return slowest, errors.Join(err, <-done)
	}
	var took time.Duration
	m, err := turns.Medians(3*n.rounds,
		func() (float64, error) {
			defer func(start time.Time) { took = time.Since(start) }(time.Now())
			return slowestDuring(s.Checkpoint)
		},
		func() (float64, error) { return slowestDuring(func() error { time.Sleep(took); return nil }) })
	if err != nil {
		return nil, err
	}
	return []Row{{fmt.Sprintf("slowest append during a checkpoint of %d jobs", n.jobs), "with no checkpoint", m[0], m[1], "ms"}}, nil
}
