package main

import (
	"fmt"
	"os"
	"os/signal"
	"path/filepath"
	"syscall"
	"time"
)

// runTask journals "task-start" and "task-end", each with its keeper's pid. In
// between it waits while a file "task-stall" exists. SIGTERM makes it exit with
// status 0 before its end, so that the status alone does not show the interruption.
func runTask() {
	signals := make(chan os.Signal, 1)
	signal.Notify(signals, syscall.SIGTERM)
	go func() { <-signals; os.Exit(0) }()
	keeper := os.Getppid()
	lockFile = must(os.OpenFile(filepath.Join(*dir, "task-lock"), os.O_RDWR|os.O_CREATE, 0o600))
	if !takeLock(0) {
		journal("duplicate task")
	}
	journal(fmt.Sprint("task-start ", keeper))
	time.Sleep(20 * time.Millisecond) // its work, for a fault or a second copy to meet
	waitOut("task-stall")
	journal(fmt.Sprint("task-end ", keeper))
}
