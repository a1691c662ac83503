package registry

import (
	"context"
	"os"
	"strings"
	"time"

	"github.com/toolctl-dev/toolctl/internal/state/instance"
)

// SessionEnv asks the manager that runs this process for its current values of
// variables, as NAME=VALUE. If it does not answer soon, there are none.
func SessionEnv(ctx context.Context, names []string) []string {
	name, unit, _ := strings.Cut(os.Getenv(instance.EnvManager), ":")
	read := Get(name).SessionEnv
	if read == nil {
		return nil
	}
	ctx, cancel := context.WithTimeout(ctx, 5*time.Second)
	defer cancel()
	return read(ctx, unit, names)
}
