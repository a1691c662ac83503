package store

import (
	"errors"
	"fmt"
)

// Checkpoint writes a snapshot of the state and drops from the log the events
// that it covers. Writes go on meanwhile, except for two pauses: while the state is
// encoded, and while the log is swapped. A checkpoint that fails loses nothing.
//
// The store does this by itself as the log grows; see [Options].
func (s *Store[S, E]) Checkpoint() error {
	s.mu.Lock()
	err := s.writeErr
	if err == nil {
		s.busy.Add(1)
		defer s.busy.Done()
	}
	s.mu.Unlock()
	if err != nil {
		return err
	}
	return s.checkpoint()
}

// checkpointIfDue is called by a batch under way, which holds logMu.
func (s *Store[S, E]) checkpointIfDue() {
	limit := s.opts.CheckpointBytes
	if limit == 0 {
		// Growing with the state keeps the cost for each event constant.
		limit = max(defaultCheckpointBytes, s.stateBytes)
	}
	if limit < 0 || s.checkpointing || s.log.size-s.failedAt < limit {
		return
	}
	s.checkpointing = true
	s.busy.Go(func() {
		err := s.checkpoint()
		s.logMu.Lock()
		s.checkpointing = false
		if err != nil {
			s.failedAt = s.log.size // not again at the very next write
		}
		s.logMu.Unlock()
		if err != nil {
			s.opts.Logger.Warn("checkpoint failed; the log keeps growing until one succeeds", "error", err)
		}
	})
}

func (s *Store[S, E]) checkpoint() error {
	s.checkpointMu.Lock()
	defer s.checkpointMu.Unlock()
	snap, offset, err := s.capture()
	if err == nil {
		err = writeSnapshot[S](s.disk, snap)
	}
	if err == nil {
		err = s.cutLog(snap.Seq, offset)
	}
	if err != nil {
		return fmt.Errorf("cannot checkpoint the store in %s: %w", s.disk.dir, err)
	}
	return nil
}

// capture encodes the durable state, and says how much of the log it covers.
func (s *Store[S, E]) capture() (snap snapshot, offset int64, err error) {
	s.logMu.Lock()
	defer s.logMu.Unlock()
	if s.applyPanicked {
		return snap, 0, errApplyPanicked
	}
	state, err := encode(&s.durable.state)
	s.stateBytes = int64(len(state))
	return snapshot{Seq: s.durable.seq, State: state}, s.log.size, err
}

func (s *Store[S, E]) cutLog(seq uint64, offset int64) error {
	s.logMu.Lock()
	old := s.log.file
	err := s.log.restart(seq, offset)
	replaced := s.log.file != old
	if replaced {
		s.failedAt = 0
	}
	s.logMu.Unlock()
	if replaced && old != nil {
		// Closing frees the old log's blocks, which writers need not wait for.
		err = errors.Join(err, old.Close())
	}
	return err
}
