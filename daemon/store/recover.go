package store

import (
	"bufio"
	"cmp"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"os"

	"github.com/toolctl-dev/toolctl/internal/sys/files"
)

// recover rebuilds the durable state and readies the log for appends. It reads
// everything before it changes anything, so that a writeErr leaves the files as
// they were, and the next Open refuses too.
func (s *Store[S, E]) recover(ctx context.Context) error {
	r := replay[S, E]{store: s}
	if err := r.readSnapshot(); err != nil {
		return err
	}
	if err := r.readLog(ctx); err != nil {
		return err
	}
	loss := r.loss()
	if loss != nil && (s.opts.AcceptLoss == nil || !s.opts.AcceptLoss(r.loss())) {
		return fmt.Errorf("%w; restore the directory from a backup, or accept the loss", loss)
	}

	for _, name := range []string{logName, snapshotName} {
		if err := files.Remove(s.disk.path(name + tempSuffix)); err != nil {
			return err
		}
	}
	if loss != nil {
		return s.repair(loss, r.damage)
	}
	if r.torn > 0 {
		s.opts.Logger.Info("trimming an unfinished write from the store's log", "dir", s.disk.dir, "bytes", r.torn)
	}
	if r.end == 0 {
		return s.log.restart(s.durable.seq, 0)
	}
	return s.log.adopt(r.end)
}

// repair sets the damaged files aside and starts afresh from the recovered state.
func (s *Store[S, E]) repair(loss *Loss, damage map[string]Damage) error {
	for _, name := range []string{snapshotName, logName} {
		if damage[name].Backup == "" {
			continue
		}
		if err := s.disk.backUp(name); err != nil {
			return err
		}
	}
	if err := s.checkpoint(); err != nil {
		return err
	}
	s.opts.Logger.Warn("repaired a damaged store", "dir", s.disk.dir, "loss", loss.Error())
	return nil
}

// A replay reads the files into the store's durable state, and notes what is
// wrong with them.
type replay[S, E any] struct {
	store       *Store[S, E]
	hasSnapshot bool
	end         int64  // where the log's whole lines end
	torn        int    // the bytes that follow them
	last        uint64 // the highest event number seen
	maybeMore   bool
	damage      map[string]Damage // by file name
}

// note records a fault, unless the file has an earlier one.
func (r *replay[S, E]) note(name string, offset int64, reason string) {
	if _, ok := r.damage[name]; ok {
		return
	}
	d := Damage{Path: r.store.disk.path(name), Offset: offset, Reason: reason}
	if _, err := os.Stat(d.Path); !errors.Is(err, fs.ErrNotExist) {
		d.Backup = d.Path + backupSuffix
	}
	if r.damage == nil {
		r.damage = map[string]Damage{}
	}
	r.damage[name] = d
}

func (r *replay[S, E]) loss() *Loss {
	if len(r.damage) == 0 {
		return nil
	}
	kept := r.store.durable.seq
	loss := &Loss{Kept: kept, Last: max(kept, r.last), MaybeMore: r.maybeMore}
	for _, name := range []string{snapshotName, logName} {
		if d, ok := r.damage[name]; ok {
			loss.Files = append(loss.Files, d)
		}
	}
	return loss
}

func (r *replay[S, E]) readSnapshot() error {
	packed, err := os.ReadFile(r.store.disk.path(snapshotName))
	if errors.Is(err, fs.ErrNotExist) {
		return nil
	} else if err != nil {
		return err
	}
	r.hasSnapshot = true
	snap, damage, err := parseSnapshot(packed)
	if err != nil {
		return err
	}
	if damage != "" {
		r.note(snapshotName, 0, damage)
		return nil
	}
	if err := json.Unmarshal(snap.State, &r.store.durable.state); err != nil {
		return fmt.Errorf("the stored state does not fit this build's type; use the build that wrote it: %w", err)
	}
	r.store.durable.seq, r.store.stateBytes = snap.Seq, int64(len(snap.State))
	return nil
}

func (r *replay[S, E]) readLog(ctx context.Context) error {
	f, err := os.Open(r.store.disk.path(logName))
	if errors.Is(err, fs.ErrNotExist) {
		if r.hasSnapshot { // the log is created first, and never removed
			r.note(logName, 0, "it is missing")
			r.maybeMore = true
		}
		return nil
	} else if err != nil {
		return err
	}
	defer f.Close()

	in := bufio.NewReaderSize(f, 64<<10)
	for n := 1; ; n++ {
		line, err := in.ReadBytes('\n')
		if errors.Is(err, io.EOF) {
			r.readTail(n, line)
			return nil
		}
		if err := cmp.Or(err, ctx.Err()); err != nil {
			return err
		}
		if err := r.readLine(n, line[:len(line)-1]); err != nil {
			return err
		}
		r.end += int64(len(line))
	}
}

// readTail checks the bytes after the last newline. A crash leaves the start
// of a line there, perhaps padded with zeros, but never a whole line that ends
// in some other byte.
func (r *replay[S, E]) readTail(n int, tail []byte) {
	r.torn = len(tail)
	if last := len(tail) - 1; last > 0 && tail[last] != 0 && checksumMatches(tail[:last]) {
		r.note(logName, r.end, fmt.Sprintf("line %d does not end in a newline", n))
		r.maybeMore = true
	}
	if _, damaged := r.damage[snapshotName]; damaged && r.end == 0 {
		r.maybeMore = true // nothing is left to say how many events there were
	}
}

// readLine applies line n if it holds the next events. Reading goes on past a
// fault: to count what is lost, and because the snapshot may cover the fault.
func (r *replay[S, E]) readLine(n int, line []byte) error {
	if r.maybeMore = !checksumMatches(line); r.maybeMore {
		r.note(logName, r.end, fmt.Sprintf("line %d does not match its checksum", n))
		return nil
	}
	rec, typeErr, err := parseRecord[E](line)
	if err != nil {
		err = fmt.Errorf("line %d of %s: %w", n, logName, err)
	}
	if err := cmp.Or(checkVersion(logName, rec.Version), err); err != nil {
		return err
	}

	durable := &r.store.durable
	if rec.Version > 0 {
		r.last = max(r.last, rec.After)
		if rec.After > durable.seq {
			if r.hasSnapshot {
				r.note(snapshotName, 0, fmt.Sprintf("it ends at event %d, before the log begins", durable.seq))
			} else {
				r.note(snapshotName, 0, "it is missing")
			}
			r.note(logName, 0, fmt.Sprintf("it needs a snapshot of event %d", rec.After))
		}
		return nil
	}
	if len(rec.Events) == 0 {
		return nil // a kind of line that a later build added, and that may be ignored
	}

	last := rec.Seq + uint64(len(rec.Events)) - 1
	repeated := rec.Seq <= r.last
	r.last = max(r.last, last)
	switch {
	case rec.Seq == durable.seq+1:
		if typeErr != nil {
			return fmt.Errorf("line %d of %s does not fit this build's event type; use the build that wrote it: %w", n, logName, typeErr)
		}
		r.store.advance(durable, rec.Events)
	case repeated || last > durable.seq:
		r.note(logName, r.end, fmt.Sprintf("line %d has event %d where %d should be", n, rec.Seq, durable.seq+1))
	}
	return nil
}
