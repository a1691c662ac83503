package proc

import (
	"os"
	"path/filepath"
	"slices"
	"syscall"
	"testing"
	"time"

	"github.com/toolctl-dev/toolctl/internal/testing/testenv"
)

// On a Mac, this shows whether the kernel's structures are declared correctly.
func TestInspectionOfAChild(t *testing.T) {
	cmd := play(t, "idle", "", "two words")
	cmd.Dir = testenv.ShortDir(t)
	began := time.Now()
	s := launch(t, cmd)
	s.line()

	program, err := filepath.EvalSymlinks(cmd.Path)
	check(t, err)
	info, err := os.Stat(program)
	check(t, err)
	images := s.ID.Images()
	if !slices.ContainsFunc(images, func(i Image) bool {
		return i.Path == program && i.Inode == info.Sys().(*syscall.Stat_t).Ino && !i.Deleted
	}) {
		t.Errorf("%s is not among %+v", program, images)
	}
	if got := s.ID.Invocation(); !slices.Equal(got.Args, cmd.Args) || got.Dir != cmd.Dir || !slices.Contains(got.Env, "PROC_TEST_ROLE=idle") {
		t.Errorf("got the arguments %q in %q", got.Args, got.Dir)
	}
	if started := s.ID.Started(); started.Before(began.Add(-time.Second)) || started.After(time.Now().Add(time.Second)) || s.ID.Footprint() == "" {
		t.Errorf("it started at %v, and has the footprint %q", started, s.ID.Footprint())
	}
	snapshot, err := TakeSnapshot()
	check(t, err)
	if used := snapshot.Usage([]ID{s.ID}, func(ID) bool { return false }); used.Memory < 100<<10 || used.Memory > 4<<30 || used.CPU > time.Minute {
		t.Errorf("it uses %+v", used)
	}
}
