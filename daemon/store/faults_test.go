package store

import (
	"bytes"
	"errors"
	"fmt"
	"path/filepath"
	"slices"
	"syscall"
	"testing"
)

var (
	appendSteps     = []string{"write log.jsonl", "sync log.jsonl"}
	settleSteps     = []string{"truncate log.jsonl", "sync log.jsonl", "sync directory"}
	newLogSteps     = []string{"write log.jsonl.tmp", "sync log.jsonl.tmp", "rename log.jsonl.tmp", "sync directory"}
	checkpointSteps = append([]string{
		"write snapshot.json.zst.tmp", "sync snapshot.json.zst.tmp", "rename snapshot.json.zst.tmp", "sync directory",
	}, newLogSteps...)
	// The copy to .bak takes the same steps as a new log.
	repairSteps = slices.Concat(newLogSteps, checkpointSteps)
)

func expectSteps(t *testing.T, got, want []string) {
	t.Helper()
	if !slices.Equal(got, want) {
		t.Fatalf("the steps were\n%q, want\n%q", got, want)
	}
}

func expectFull(t *testing.T, err error) {
	t.Helper()
	if !errors.Is(err, syscall.ENOSPC) {
		t.Fatalf("got %v, want the disk's error", err)
	}
}

func at(i int) func(int, string) bool {
	return func(index int, _ string) bool { return index == i }
}

func eachStep(t *testing.T, steps []string, test func(t *testing.T, i int)) {
	for i, name := range steps {
		t.Run(fmt.Sprint(i, " ", name), func(t *testing.T) { test(t, i) })
	}
}

func TestOrderOfSteps(t *testing.T) {
	var f faults
	dir := filepath.Join(newDir(t), "a", "b")
	s := openList(t, dir, manual, f.step)
	expectSteps(t, f.arm(nil), append([]string{"sync parent", "sync parent"}, newLogSteps...))
	must(t, s.Append(1))
	expectSteps(t, f.arm(nil), appendSteps)
	must(t, s.Checkpoint())
	expectSteps(t, f.arm(nil), checkpointSteps)
	must(t, s.Close())
	openList(t, dir, manual, f.step)
	expectSteps(t, f.arm(nil), settleSteps)
}

func TestAppendFailsAtEachStep(t *testing.T) {
	eachStep(t, appendSteps, func(t *testing.T, i int) {
		var f faults
		dir := build(t, 1, 2).write(t)
		s := openList(t, dir, manual, f.step)
		f.arm(at(i))
		expectFull(t, s.Append(98, 99))
		expectSteps(t, f.arm(nil), slices.Concat(appendSteps[:i+1], settleSteps))
		expect(t, s, 1, 2)
		expectStored(t, readImage(t, dir).write(t), 1, 2)
		must(t, s.Update(next))
		must(t, s.Close())
		expectStored(t, dir, 1, 2, 3)
	})
}

func TestTakingBackAFailedAppendFailsToo(t *testing.T) {
	sequels := map[string]func(*list) error{
		"append":     func(s *list) error { return s.Append(3) },
		"checkpoint": func(s *list) error { return errors.Join(s.Checkpoint(), s.Append(3)) },
		"close":      (*list).Close,
	}
	eachStep(t, settleSteps, func(t *testing.T, i int) {
		for name, sequel := range sequels {
			var f faults
			dir := build(t, 1, 2).write(t)
			s := openList(t, dir, manual, f.step)
			f.arm(func(index int, name string) bool { return index == 0 || name == settleSteps[i] })
			expectFull(t, s.Append(97, 98))
			f.arm(at(i))
			expectFull(t, s.Append(99))
			expectSteps(t, f.arm(nil), settleSteps[:i+1])
			must(t, errors.Join(sequel(s), s.Close()))
			if name == "close" {
				expectStored(t, dir, 1, 2)
			} else {
				expectStored(t, dir, 1, 2, 3)
			}
		}
	})
}

func TestCheckpointFailsAtEachStep(t *testing.T) {
	eachStep(t, checkpointSteps, func(t *testing.T, i int) {
		var f faults
		dir := build(t, 1, 3).write(t)
		s := openList(t, dir, manual, f.step)
		var crashed image
		f.arm(func(index int, _ string) bool {
			if index == i {
				crashed = readImage(t, dir)
			}
			return index == i
		})
		expectFull(t, s.Checkpoint())
		expectSteps(t, f.arm(nil), checkpointSteps[:i+1])
		if left := readImage(t, dir); len(left) != 2 {
			t.Errorf("%d files are left, want the log and the snapshot", len(left))
		}

		afterCrash := crashed.write(t)
		expectStored(t, afterCrash, 1, 2, 3)
		if len(readImage(t, afterCrash)) != 2 {
			t.Error("Open left a temporary file")
		}

		must(t, s.Append(4))
		if i == len(checkpointSteps)-1 { // the new log's name must be durable first
			expectSteps(t, f.arm(nil), slices.Concat(settleSteps, appendSteps))
		}
		expectStored(t, readImage(t, dir).write(t), 1, 2, 3, 4)
		must(t, errors.Join(s.Checkpoint(), s.Close()))
		expectStored(t, dir, 1, 2, 3, 4)
	})
}

func TestCreationFailsAtEachStep(t *testing.T) {
	eachStep(t, newLogSteps, func(t *testing.T, i int) {
		dir, f := newDir(t), faults{fail: at(i)}
		_, err := open(t.Context(), dir, push, manual, f.step)
		expectFull(t, err)
		expectStored(t, dir)
	})
}

func TestRepairFailsAtEachStep(t *testing.T) {
	im := build(t, 1, 4)
	im[logName] = bytes.Replace(im[logName], []byte("[3]"), []byte("[7]"), 1)
	eachStep(t, repairSteps, func(t *testing.T, i int) {
		dir, f := im.write(t), faults{fail: at(i)}
		_, err := open(t.Context(), dir, push, accepting, f.step)
		expectFull(t, err)
		expectSteps(t, f.steps, repairSteps[:i+1])
		expect(t, openList(t, dir, accepting, noSync), 1, 2)
		if !bytes.Equal(readImage(t, dir)["log.jsonl.bak"], im[logName]) {
			t.Error("the damaged log was not kept")
		}
	})
}
