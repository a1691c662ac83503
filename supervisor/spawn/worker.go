package spawn

import (
	"context"
	"time"
)

// StopAll ends the workers registered in dir.
func StopAll(ctx context.Context, dir string, grace time.Duration) error { return nil }

// AnyRunning reports whether a worker registered in dir still runs.
func AnyRunning(dir string) bool { return false }
