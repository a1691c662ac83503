package execute

import (
	"context"
	"sync"
	"time"

	"github.com/toolctl-dev/toolctl/internal/state/instance"
)

// batch is one command. It looks at each need once, however many depend on it.
type batch struct {
	began time.Time

	mu      sync.Mutex
	results map[batchKey]*result
}

type batchKey struct {
	dir  instance.Dir
	lazy bool
}

type result struct {
	done    chan struct{}
	outcome Outcome
	err     error
}

type contextKey struct{}

// Batch returns a context whose calls count as one command.
func Batch(ctx context.Context) context.Context {
	return context.WithValue(ctx, contextKey{}, &batch{began: time.Now(), results: map[batchKey]*result{}})
}

// batchOf returns the context's batch, and makes one if there is none.
func batchOf(ctx context.Context) (context.Context, *batch) {
	b, ok := ctx.Value(contextKey{}).(*batch)
	if !ok {
		return batchOf(Batch(ctx))
	}
	return ctx, b
}

// once calls f unless the batch has a result for the key, or is about to.
func (b *batch) once(ctx context.Context, key batchKey, f func() (Outcome, error)) (Outcome, error) {
	b.mu.Lock()
	r, known := b.results[key]
	if !known {
		r = &result{done: make(chan struct{})}
		b.results[key] = r
	}
	b.mu.Unlock()
	if !known {
		defer close(r.done)
		r.outcome, r.err = f()
		return r.outcome, r.err
	}
	select {
	case <-r.done:
		return r.outcome, r.err
	case <-ctx.Done():
		return Outcome{}, ctx.Err()
	}
}

// note keeps the result of a call that the user made, for those that need its daemon.
func (b *batch) note(key batchKey, err error) {
	r := &result{done: make(chan struct{}), err: err}
	close(r.done)
	b.mu.Lock()
	defer b.mu.Unlock()
	b.results[key] = r
}

// succeeded reports whether the batch has finished with the key, without an error.
func (b *batch) succeeded(key batchKey) bool {
	b.mu.Lock()
	r, known := b.results[key]
	b.mu.Unlock()
	if !known {
		return false
	}
	select {
	case <-r.done:
		return r.err == nil
	default:
		return false
	}
}

type goalKey struct{}

// WithGoal returns a context that gives the public StartNeeds another Goal.
func WithGoal(ctx context.Context, goal Goal) context.Context {
	return context.WithValue(ctx, goalKey{}, goal)
}

// GoalOf returns the context's Goal, or the zero one.
func GoalOf(ctx context.Context) Goal {
	goal, _ := ctx.Value(goalKey{}).(Goal)
	return goal
}
