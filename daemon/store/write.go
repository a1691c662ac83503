package store

import (
	"cmp"
	"encoding/json"
	"errors"
	"fmt"
)

var errApplyPanicked = errors.New("apply panicked on an event that it had accepted; make it depend on its arguments alone, and reopen the store")

// A batch is the writes that share one fsync. The writer that starts a batch
// also commits it, so a lone writer never waits for another goroutine.
type batch[E any] struct {
	lines  []byte
	events []E
	err    error // final once done is closed
	done   chan struct{}
}

// A change is the events of one write. Each copy of the state gets its own
// decoding of them. So it shares no memory with the caller or the other copy,
// and sees exactly what a replay will see.
type change[E any] struct {
	encoded              []byte
	forDraft, forDurable []E
}

func newChange[E any](events []E) (c change[E], err error) {
	if len(events) == 0 {
		return c, nil
	}
	if c.encoded, err = encodeEvents(events); err != nil {
		return c, fmt.Errorf("cannot store an event: %w", err)
	}
	var draft, durable record[E]
	if err := cmp.Or(json.Unmarshal(c.encoded, &draft), json.Unmarshal(c.encoded, &durable)); err != nil {
		return c, fmt.Errorf("cannot store an event that could not be read back: %w", err)
	}
	c.forDraft, c.forDurable = draft.Events, durable.Events
	return c, nil
}

// Append stores the events, all or none, and returns once they are durable and
// View shows them. Concurrent writes share an fsync.
func (s *Store[S, E]) Append(events ...E) error {
	c, err := newChange(events)
	if err != nil {
		return err
	}
	return s.write(func(S) (change[E], error) { return c, nil })
}

// Update calls decide once with the latest state, and appends the events that
// it returns, with no other write in between. If decide returns an error,
// nothing is appended and Update returns that error. The rules of View apply to
// decide.
//
// The latest state includes writes that are still on their way to the disk.
// Update waits for those even if decide adds nothing, and fails if they fail.
// So act on a decision after Update returns, not inside decide.
func (s *Store[S, E]) Update(decide func(S) ([]E, error)) error {
	return s.write(func(state S) (change[E], error) {
		events, err := decide(state)
		if err != nil {
			return change[E]{}, err
		}
		return newChange(events)
	})
}

func (s *Store[S, E]) write(decide func(S) (change[E], error)) error {
	b, started, err := s.enqueue(decide)
	if b == nil {
		return err
	}
	if started {
		s.commit(b)
	}
	<-b.done
	return cmp.Or(b.err, err)
}

// enqueue adds a decision to the draft. It returns the batch that the result depends on, if there
// is one, and whether this call started that batch.
func (s *Store[S, E]) enqueue(decide func(S) (change[E], error)) (b *batch[E], started bool, err error) {
	s.mu.Lock()
	defer s.mu.Unlock()
	if err := s.awaitDraft(); err != nil {
		return nil, false, err
	}
	c, err := decide(s.draft.state)
	if err != nil || c.encoded == nil {
		return s.newest, false, err
	}

	draft, first := s.draft, s.draft.seq+1
	s.draft = nil // a panic in apply must not leave half an event in it
	s.advance(draft, c.forDraft)
	s.draft = draft

	if started = s.filling == nil; started {
		s.filling = &batch[E]{done: make(chan struct{})}
		s.newest = s.filling
		s.busy.Add(1)
	}
	b = s.filling
	b.lines = appendRecord(b.lines, first, c.encoded)
	b.events = append(b.events, c.forDurable...)
	return b, started, nil
}

func (s *Store[S, E]) advance(v *version[S], events []E) {
	for _, e := range events {
		s.apply(&v.state, e)
		v.seq++
	}
}

// awaitDraft makes sure that there is a draft. The caller holds mu.
func (s *Store[S, E]) awaitDraft() error {
	// A new draft starts from the durable state, so that has to catch up first.
	for s.draft == nil && s.newest != nil {
		done := s.newest.done
		s.mu.Unlock()
		<-done
		s.mu.Lock()
	}
	if s.writeErr != nil || s.draft != nil {
		return s.writeErr
	}
	return s.copyDurable()
}

// copyDurable starts a new draft. No batch may be under way.
func (s *Store[S, E]) copyDurable() error {
	draft := &version[S]{seq: s.durable.seq}
	data, err := encode(&s.durable.state)
	if err == nil {
		err = json.Unmarshal(data, &draft.state)
	}
	if err != nil {
		return fmt.Errorf("cannot copy the state through JSON: %w", err)
	}
	s.draft = draft
	return nil
}

// commit makes b durable and visible. While it waits for the batch before it,
// other writers join b.
func (s *Store[S, E]) commit(b *batch[E]) {
	defer s.busy.Done()
	defer close(b.done)
	s.logMu.Lock()
	defer s.logMu.Unlock()

	s.mu.Lock()
	if s.filling == b {
		s.filling = nil
	}
	s.mu.Unlock()
	if b.err != nil { // the batch before it failed
		return
	}

	defer s.finish(b)
	if err := s.log.append(b.lines); err != nil {
		b.err = fmt.Errorf("cannot append to the store in %s: %w", s.disk.dir, err)
		return
	}
	b.err, s.applyPanicked = errApplyPanicked, true // these stay if apply panics
	s.publish(b.events)
	b.err, s.applyPanicked = nil, false
	s.checkpointIfDue()
}

func (s *Store[S, E]) publish(events []E) {
	s.viewMu.Lock()
	defer s.viewMu.Unlock()
	s.advance(&s.durable, events)
}

// finish ends b. If it failed, the later writes that depend on it fail too.
func (s *Store[S, E]) finish(b *batch[E]) {
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.newest == b {
		s.newest = nil
	}
	if b.err == nil {
		return
	}
	if s.filling != nil {
		s.filling.err = b.err
	}
	s.draft, s.filling, s.newest = nil, nil, nil
	if s.applyPanicked {
		s.writeErr = cmp.Or(s.writeErr, b.err)
	}
}
