package spawn_test

import (
	"context"
	"fmt"
	"log"
	"os"
	"time"

	"github.com/toolctl-dev/toolctl/supervisor/spawn"
)

// A named worker runs once, however often it is started, and its exit status
// waits in the registry for whoever asks.
func ExampleStart() {
	ctx := context.Background()
	registry, err := os.MkdirTemp("", "workers") // a daemon has its WorkerDir
	if err != nil {
		log.Fatal(err)
	}
	defer os.RemoveAll(registry)

	build := spawn.Command{Argv: []string{"sh", "-c", "exit 3"}, Registry: registry, Name: "build-17"}
	first, err := spawn.Start(ctx, build)
	if err != nil {
		log.Fatal(err)
	}
	second, err := spawn.Start(ctx, build) // as after a crash of the caller
	if err != nil {
		log.Fatal(err)
	}
	status, err := second.Wait(ctx)
	if err != nil {
		log.Fatal(err)
	}
	fmt.Println(first.PID == second.PID, status.State, status.Code)
	// Output: true exited 3
}

// After a restart, a daemon finds its workers again. This one ends them.
func ExampleList() {
	ctx := context.Background()
	registry, err := os.MkdirTemp("", "workers")
	if err != nil {
		log.Fatal(err)
	}
	defer os.RemoveAll(registry)
	if _, err := spawn.Start(ctx, spawn.Command{Argv: []string{"sleep", "600"}, Registry: registry, Name: "nap"}); err != nil {
		log.Fatal(err)
	}

	workers, err := spawn.List(registry)
	if err != nil {
		log.Fatal(err)
	}
	for _, w := range workers {
		if err := w.Stop(ctx, 10*time.Second); err != nil {
			log.Fatal(err)
		}
		status, err := w.Status()
		if err != nil {
			log.Fatal(err)
		}
		fmt.Println(w.Name, status.State, status.Code)
		if err := w.Forget(ctx); err != nil {
			log.Fatal(err)
		}
	}
	// Output: nap exited 143
}
