package e2e

import (
	"errors"
	"os"
	"path/filepath"
	"strings"
	"syscall"
	"testing"

	"github.com/toolctl-dev/toolctl/internal/testing/testenv"
	"github.com/toolctl-dev/toolctl/supervisor"
)

// Package asroot has this for the detached backend.
func TestManagedDaemonServesAndStopsOnAFullDisk(t *testing.T) {
	testenv.NeedSystemd(t)
	t.Parallel()
	for _, b := range managed { // in turn, as there is one disk
		t.Run(string(b), func(t *testing.T) { onFullDisk(t, b, false) })
		t.Run(string(b)+"-native", func(t *testing.T) { onFullDisk(t, b, true) })
	}
}

func onFullDisk(t *testing.T, b backend, native bool) {
	const noSpace = "no space left on device"
	state := must(os.MkdirTemp(testenv.SmallDisk, ""))
	t.Cleanup(func() { os.RemoveAll(state) })
	w, address := newWorld(t, b), tcp()
	w.state, w.native = state, native
	w.setenv("TOOLCTL_STATE_DIR=" + state)
	w.declare(`sockets = { a = ` + quote(address) + ` }`)
	pid := w.up().PID

	filler := filepath.Join(state, "filler")
	if err := os.WriteFile(filler, make([]byte, 65*os.Getpagesize()), 0o600); !errors.Is(err, syscall.ENOSPC) {
		w.Fatalf("the disk is not full: %v", err)
	}
	for range 10 { // five times what a pipe holds
		w.ask(address, "say "+strings.Repeat("x", 32<<10))
	}
	w.expect(w.try("restart"), 1, noSpace)
	w.declare(`sockets = { a = ` + quote(tcp()) + ` }`)
	w.expect(w.try("install"), 1, noSpace)
	w.declare(`sockets = { a = ` + quote(address) + ` }`)
	if st := w.expectServing(address); st.PID != pid || st.Installed != b.installs() {
		w.Fatalf("after changes that had to fail: %+v", st)
	}

	if w.run("stop"); w.status().State != supervisor.Stopped {
		w.Fatalf("%+v", w.status())
	}
	w.expectNothingLeft(address)
	w.check(os.Remove(filler))
	w.run("start")
	w.expectServing(address)
}
