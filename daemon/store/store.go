package store

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"log/slog"
	"reflect"
	"sync"
)

var (
	// ErrLocked means that the directory is open in another process, or in this one.
	ErrLocked = errors.New("store is already open; stop the process that uses it")
	// ErrClosed is the error of a write or a checkpoint after Close.
	ErrClosed = errors.New("store is closed")
)

const defaultCheckpointBytes = 4 << 20

// Options adjusts Open. The zero value is ready to use.
type Options struct {
	// AcceptLoss decides what Open does about damaged files. If it returns
	// true, they are set aside and the store opens with the events that come
	// before the damage. If it returns false, or is nil, Open changes nothing
	// and returns the Loss as its error.
	AcceptLoss func(*Loss) bool

	// CheckpointBytes is how far the log grows before a checkpoint starts in
	// the background. Zero selects 4 MiB or the size of the encoded state,
	// whichever is larger. A negative value leaves checkpoints to the caller.
	CheckpointBytes int64

	// Logger gets repairs and failed background checkpoints. Nil
	// discards them.
	Logger *slog.Logger
}

// A Store holds a state of type S, which is the result of a durable sequence
// of events of type E. It is safe for concurrent use. The functions passed to
// Open, View and Update must not call its methods.
//
// Writes take no context: an fsync cannot be cancelled, and a caller that left
// early would not know whether its events were stored.
type Store[S, E any] struct {
	apply func(*S, E)
	opts  Options
	disk  *disk

	// The locks are taken in the order in which they appear here.

	checkpointMu sync.Mutex // held for a whole checkpoint

	logMu         sync.Mutex // held while a batch is written and applied
	log           *logFile
	failedAt      int64 // the log's size when a checkpoint last failed, until one succeeds
	stateBytes    int64 // the size of the state when it was last encoded
	checkpointing bool  // a background checkpoint is under way
	applyPanicked bool  // apply panicked halfway through the durable state

	// There are two copies of the state. Update decides on the draft, which
	// includes the writes that still wait for the disk, so that updates can
	// share an fsync. View reads the durable one, and so never waits for the disk.

	mu       sync.Mutex
	draft    *version[S] // nil after a failure; the next write copies durable
	filling  *batch[E]   // the batch that a new write joins, if any
	newest   *batch[E]   // the last batch that the draft includes, if any
	writeErr error       // why no more writes are taken

	viewMu  sync.RWMutex
	durable version[S] // changed under both logMu and viewMu

	busy  sync.WaitGroup // batches and checkpoints under way
	close func() error
}

// A version is the state after the first seq events.
type version[S any] struct {
	state S
	seq   uint64
}

// Open opens the store in dir, or creates one whose state is the zero S. The
// store needs the directory to itself. The context bounds the opening only.
//
// apply changes the state to reflect one event. It runs more than once for
// each event, so it must depend on nothing but its arguments and change nothing
// but the state: put times and random ids in the event. If it panics, the
// panic reaches the writer and the event is not stored.
//
// Open refuses types that JSON would not restore completely, such as a struct
// with an unexported field. Its error can match [ErrLocked], a [*Loss], or
// [errors.ErrUnsupported] if the files are in a newer format.
func Open[S, E any](ctx context.Context, dir string, apply func(*S, E), opts Options) (*Store[S, E], error) {
	return open(ctx, dir, apply, opts, runStep)
}

func open[S, E any](ctx context.Context, dir string, apply func(*S, E), opts Options, step stepFunc) (_ *Store[S, E], err error) {
	defer func() {
		if err != nil {
			err = fmt.Errorf("cannot open the store in %s: %w", dir, err)
		}
	}()
	if apply == nil {
		return nil, errors.New("the apply function is nil")
	}
	if err := cmp.Or(ctx.Err(), checkType(reflect.TypeFor[S]()), checkType(reflect.TypeFor[E]())); err != nil {
		return nil, err
	}
	if opts.Logger == nil {
		opts.Logger = slog.New(slog.DiscardHandler)
	}
	d, err := lockDisk(dir, step)
	if err != nil {
		return nil, err
	}
	s := &Store[S, E]{apply: apply, opts: opts, disk: d, log: &logFile{disk: d}}
	s.close = sync.OnceValue(s.shutDown)

	opened := false
	defer func() { // also when apply panics
		if !opened {
			s.log.release()
			_ = d.lock.Release()
		}
	}()
	if err := s.recover(ctx); err != nil {
		return nil, err
	}
	if err := s.copyDurable(); err != nil {
		return nil, err
	}
	opened = true
	return s, nil
}

// View calls read with the durable state. Writes wait for it to return. It
// must not change the state, and must copy any map, slice or pointer's target
// that it wants to keep. After Close, View shows the final state.
func (s *Store[S, E]) View(read func(S)) {
	s.viewMu.RLock()
	defer s.viewMu.RUnlock()
	read(s.durable.state)
}

// Close waits for the writes and checkpoints under way, and frees the
// directory for another writer. Calling it again is harmless.
func (s *Store[S, E]) Close() error { return s.close() }

func (s *Store[S, E]) shutDown() error {
	s.mu.Lock()
	s.writeErr = ErrClosed
	s.mu.Unlock()
	s.busy.Wait()
	err := s.log.settle()
	s.log.release()
	if err = errors.Join(err, s.disk.lock.Release()); err != nil {
		return fmt.Errorf("cannot close the store in %s: %w", s.disk.dir, err)
	}
	return nil
}
