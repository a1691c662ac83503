package host

import (
	"os"
	"strings"

	"github.com/toolctl-dev/toolctl/internal/state/instance"
	"github.com/toolctl-dev/toolctl/internal/sys/notify"
	"github.com/toolctl-dev/toolctl/internal/sys/text"
)

// ReportUnusableState leaves an error about the state directory with the service
// manager, since no record can hold it. It ignores any other error.
func ReportUnusableState(dir instance.Dir, err error) {
	if strings.Contains(err.Error(), string(dir)) {
		_ = notify.Send(os.Getenv("NOTIFY_SOCKET"), "STATUS="+instance.NoStateStatus+text.Printable(err.Error())) // the journal has it too
	}
}
