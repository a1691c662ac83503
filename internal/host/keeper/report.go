package keeper

import (
	"cmp"
	"context"
	"fmt"
	"strconv"
	"time"

	"github.com/toolctl-dev/toolctl"
	"github.com/toolctl-dev/toolctl/internal/host"
	"github.com/toolctl-dev/toolctl/internal/host/fdstore"
	"github.com/toolctl-dev/toolctl/internal/host/probe"
	"github.com/toolctl-dev/toolctl/internal/state/instance"
	"github.com/toolctl-dev/toolctl/internal/sys/notify"
	"github.com/toolctl-dev/toolctl/internal/sys/proc"
)

func (k *keeper) reportFirstMessage() { k.Amend(func(r *instance.Record) { r.Notifies = true }) }

func (k *keeper) reportText(line string) {
	k.Amend(func(r *instance.Record) { r.Text = host.StatusLine(line) })
	host.Offer(k.reported, struct{}{})
}

func (k *keeper) reportDeadline(until time.Time) {
	k.Amend(func(r *instance.Record) { r.Deadline = until })
	host.Offer(k.reported, struct{}{})
}

func (k *keeper) reportMain(main proc.Group) {
	k.Amend(func(r *instance.Record) { r.Main = main })
	host.Offer(k.reported, struct{}{})
}

// forwardEvery is the fastest pace at which reports reach the manager and the disk.
const forwardEvery = 50 * time.Millisecond

// forwardReports passes on the latest of what the program has reported. So a
// flood costs little, and a frozen manager does not block the program.
func (k *keeper) forwardReports(ctx context.Context) {
	for last := k.Record(); ; probe.Sleep(ctx, forwardEvery) {
		select {
		case <-k.reported:
		case <-ctx.Done():
			return
		}
		now := k.Record()
		if now.Main != last.Main {
			k.Save()
		}
		if !now.Deadline.Equal(last.Deadline) {
			k.PublishDeadline()
		}
		if now.Text != last.Text || now.Attempt != last.Attempt {
			k.Notify("STATUS=" + now.Text)
		}
		last = now
	}
}

// defaultStoreLimit is the number of descriptors that a program may store.
const defaultStoreLimit = 256

// storeLimit returns the size of the store, and whether the Spec has chosen it.
func storeLimit(spec toolctl.Spec) (limit int, chosen bool) {
	limit = defaultStoreLimit
	for _, value := range spec.Systemd["Service"]["FileDescriptorStoreMax"] {
		if n, err := strconv.Atoi(value); err == nil && n >= 0 {
			limit, chosen = n, true
		}
	}
	// The keeper has the program's limit on open files, and a launch needs two for each.
	return min(limit, int(min(cmp.Or(spec.Limits.OpenFiles, 16384), 16384)/4)), chosen
}

func (k *keeper) storeFiles(m notify.Message) {
	if m.Remove {
		k.store.Remove(m.Name)
	}
	for _, file := range m.Files {
		if m.Remove {
			file.Close()
		} else if !k.store.Add(fdstore.Entry{Name: m.Name, File: file, NoPoll: m.NoPoll}) {
			k.storeFull.Do(func() {
				k.cfg.Logger.Warn(fmt.Sprintf("the descriptor store is full at %d, so further descriptors are closed; raise systemd.Service.FileDescriptorStoreMax", k.store.Limit))
			})
		}
	}
}

// swapStore hands the store over during a restart.
func (k *keeper) swapStore() {
	if err := k.store.Swap(k.cfg.Dir); err != nil {
		k.cfg.Logger.Warn("the stored descriptors were not handed over", "error", err)
	}
}
