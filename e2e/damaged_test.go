package e2e

import (
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"testing"

	"github.com/toolctl-dev/toolctl/internal/state/instance"
	"github.com/toolctl-dev/toolctl/internal/sys/lock"
	"github.com/toolctl-dev/toolctl/internal/testing/testenv"
)

func TestStopRemovesWhatAKilledWriterLeft(t *testing.T) {
	on(t, []backend{detached}, func(w *world) {
		w.declare()
		w.up()
		scrap := filepath.Join(w.instanceDir(), ".record.json.123")
		w.check(os.WriteFile(scrap, []byte(`{"format":1,"hol`), 0o600))
		w.run("stop")
		if _, err := os.Lstat(scrap); !errors.Is(err, fs.ErrNotExist) {
			w.Fatalf("%s is still there: %v", scrap, err)
		}
	})
}

// The files are as they are when a holder is suspended just after it has taken the instance lock.
func TestStopEndsAFrozenHolderThatHasNotWrittenItsPID(t *testing.T) {
	hostedAndNative(t, []backend{detached}, func(w *world) {
		w.declare()
		frozen, dir := w.freeze(holder(w.up())), instance.Dir(w.instanceDir())
		w.check(errors.Join(os.Truncate(dir.InstanceLock(), 0), os.Remove(dir.RecordPath())))
		if w.run("stop"); frozen.Alive() {
			w.Fatal("it has outlived the stop")
		}
	})
}

func TestDaemonRestoresItsDamagedRecord(t *testing.T) {
	hostedAndNative(t, []backend{detached}, func(w *world) {
		w.declare()
		pid, dir := holder(w.up()), instance.Dir(w.instanceDir())
		lock.NotifyBackup(dir.BackupLockKey()) // so that it has found the file right once
		w.status()
		w.check(os.WriteFile(dir.RecordPath(), make([]byte, must(os.Stat(dir.RecordPath())).Size()), 0o600))
		testenv.Eventually(w, "the record is restored", func() error {
			if record := dir.Record(); record.Holder.PID != pid {
				return fmt.Errorf("%+v", record)
			}
			return nil
		})
	})
}
