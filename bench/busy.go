package main

import (
	"context"
	"fmt"
	"os"
	"strconv"
	"strings"
	"time"
)

const (
	// maxBusy is the share of the processors' time that an idle machine may use.
	maxBusy = 0.1
	// idleTries leaves time for the kernel to clear up after a benchmark.
	idleTries = 10
)

// requireIdle returns an error unless busy, in one of a few tries, finds the machine idle.
func requireIdle(ctx context.Context, busy func() (float64, error)) error {
	var total float64
	for range idleTries {
		share, err := busy()
		if err != nil || share <= maxBusy {
			return err
		}
		if total += share; ctx.Err() != nil {
			return context.Cause(ctx)
		}
	}
	return fmt.Errorf("other work keeps the processors %.0f%% busy, and the limit is %.0f%%; end that work and run this again, or add -busy to measure without publishing",
		100*total/idleTries, 100*maxBusy)
}

// busyShare returns how much of the next second the processors are in use. The
// load average would still show the last benchmark.
func busyShare() (float64, error) {
	before, err := os.ReadFile("/proc/stat")
	if err != nil {
		return 0, err
	}
	time.Sleep(time.Second)
	after, err := os.ReadFile("/proc/stat")
	if err != nil {
		return 0, err
	}
	return busyBetween(string(before), string(after)), nil
}

// busyBetween compares two readings of /proc/stat. Waiting for a disk counts as
// busy, and so does time that a hypervisor has taken.
func busyBetween(before, after string) float64 {
	const idleColumn, lastColumn = 4, 8 // guest time, which follows, is part of user time
	ticks := func(stat string, column int) float64 {
		n, _ := strconv.ParseFloat(strings.Fields(stat)[column], 64)
		return n
	}
	var total float64
	for column := 1; column <= lastColumn; column++ {
		total += ticks(after, column) - ticks(before, column)
	}
	return 1 - (ticks(after, idleColumn)-ticks(before, idleColumn))/total
}
