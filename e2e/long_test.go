package e2e

import (
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strconv"
	"strings"
	"testing"

	"github.com/toolctl-dev/toolctl/internal/testing/testenv"
)

// long reports whether this is "make chaos".
func long() bool { return os.Getenv("TOOLCTL_TEST_LONG") != "" }

// scaled returns the second number in a long run, and otherwise the first.
func scaled(few, many int) int {
	if long() {
		return many
	}
	return few
}

// seed returns $TOOLCTL_TEST_SEED, or 1. It fixes what is done and in which
// order, but not how the processes interleave.
func seed(t *testing.T) uint64 {
	text := os.Getenv("TOOLCTL_TEST_SEED")
	if text == "" {
		return 1
	}
	n, err := strconv.ParseUint(text, 10, 64)
	if err != nil {
		t.Fatalf("TOOLCTL_TEST_SEED is %q, and has to be a number", text)
	}
	return n
}

// processes lists those whose arguments or environment name the world.
func (w *world) processes() (found []string) {
	for line := range strings.Lines(string(must(exec.Command("ps", "axeww", "-o", "pid=,command=").Output()))) {
		standIn := strings.Contains(line, "/launchctl --serve ")
		if !standIn && (strings.Contains(line, w.root+"/") || strings.Contains(line, w.root+" ")) {
			found = append(found, line[:min(len(line), 160)])
		}
	}
	return found
}

// loadedUnits lists what the manager has of "d", except installed units at rest, and agents.
func (w *world) loadedUnits() []string {
	if w.backend == job {
		prefix := "toolctl." + filepath.Base(w.instanceDir()) + "."
		return slices.DeleteFunc(strings.Fields(w.launchctl("print", guiTarget())), func(word string) bool { return !strings.HasPrefix(word, prefix) })
	}
	if w.backend.name() != "systemd" {
		return nil
	}
	args := []string{"list-units", "--plain", "--no-legend", "--all", "toolctl-" + filepath.Base(w.instanceDir()) + "*"}
	if w.backend.installs() {
		args = append(args, "--state=active,activating,deactivating")
	}
	return strings.FieldsFunc(w.systemctl(args...), func(r rune) bool { return r == '\n' })
}

// expectNothingLeft checks that a stop has left no process, unit or socket.
func (w *world) expectNothingLeft(addresses ...string) {
	w.Helper()
	w.expectNoProgram()
	for _, address := range addresses {
		if conn, err := dial(address); err == nil {
			conn.Close()
			w.Fatalf("%s still listens after a stop; units: %q", address, w.loadedUnits())
		}
		if _, err := os.Lstat(address); err == nil {
			w.Fatalf("a stop has left the file %s", address)
		}
	}
	// A process that did not get the instance lock, and a unit that has ended, disappear a moment
	// later.
	testenv.Eventually(w, "nothing is left", func() error {
		if left := append(w.processes(), w.loadedUnits()...); len(left) > 0 {
			return fmt.Errorf("%q", left)
		}
		return nil
	})
}

// expectNoDuplicate checks that no program has ever found another one running.
func (w *world) expectNoDuplicate() {
	w.Helper()
	if duplicates := w.journal("duplicate"); len(duplicates) > 0 {
		w.Fatalf("two programs ran at once: %v", duplicates)
	}
}
