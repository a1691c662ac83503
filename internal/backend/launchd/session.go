package launchd

import (
	"context"

	"github.com/toolctl-dev/toolctl/launchd"
)

// SessionEnv returns what "launchctl setenv" has given the variables.
func SessionEnv(ctx context.Context, _ string, names []string) (environ []string) {
	client, err := launchd.Connect(ctx)
	if err != nil {
		return nil
	}
	for _, name := range names {
		if value, err := client.Getenv(ctx, name); err == nil {
			environ = append(environ, name+"="+value)
		}
	}
	return environ
}
