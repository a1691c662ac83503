package launchd

import (
	"context"
	"errors"
	"fmt"
	"os"
	"strings"
	"time"

	"howett.net/plist"

	"github.com/toolctl-dev/toolctl/internal/sys/files"
	"github.com/toolctl-dev/toolctl/internal/sys/text"
)

// Bootstrap loads the plist at path, which launchd reads this once. Success does
// not show that the job has started. launchctl answers "5: Input/output error"
// to nearly every refusal, so the [*Error] says in its Hint which one it was.
func (c *Client) Bootstrap(ctx context.Context, path string) error {
	return retry(ctx, func() (bool, error) {
		_, err := c.run(ctx, "bootstrap", c.Domain(), path)
		failure, ok := errors.AsType[*Error](err)
		if !ok || !exitedWith(err, codeUnexplained, codeExists, codeAlready) {
			return false, err
		}
		if failure.Hint = c.diagnose(ctx, path); failure.Hint != "" {
			return false, err
		}
		// With no visible cause, a job of this label has usually just been removed.
		failure.Hint = "launchd gives no reason; check that the job is allowed under Login Items in System Settings, " +
			`and look for its label in "log show --last 5m --process launchd"`
		return true, err
	})
}

// diagnose returns the lasting reason why a plist cannot load, if it finds one.
func (c *Client) diagnose(ctx context.Context, path string) string {
	info, err := os.Stat(path)
	if err != nil {
		return "the plist cannot be read: " + text.Printable(err.Error())
	}
	if files.Owner(info) != os.Geteuid() || info.Mode().Perm()&0o022 != 0 {
		return hintFor(122)
	}
	var job struct {
		Label                  string
		LimitLoadToSessionType any // a string or an array of them
	}
	content, err := os.ReadFile(path)
	if err == nil {
		_, err = plist.Unmarshal(content, &job)
	}
	if err != nil || CheckLabel(job.Label) != nil {
		return `the file is not a plist with a valid Label; check it with "plutil -lint"`
	}
	target := c.Domain() + "/" + job.Label
	if disabled, _ := c.Disabled(ctx, job.Label); disabled {
		return fmt.Sprintf(`the job is disabled; allow it with "launchctl enable %s"`, target)
	}
	if strings.HasPrefix(target, "user/") && !strings.Contains(fmt.Sprint(job.LimitLoadToSessionType), "Background") {
		return "the job needs a desktop login; log in there, or add Background to its LimitLoadToSessionType"
	}
	status, err := c.Print(ctx, job.Label)
	if err != nil || status.Domain != c.Domain() {
		return ""
	}
	if !status.Stopping() {
		return fmt.Sprintf(`the job is already loaded; remove it first with "launchctl bootout %s"`, target)
	}
	// An earlier bootout is still under way. The next attempt reports whatever
	// this wait leaves.
	ctx, cancel := context.WithTimeout(ctx, status.ExitTimeout+5*time.Second)
	defer cancel()
	_, _ = c.Await(ctx, job.Label, func(s Status) bool { return s.PID != status.PID })
	return ""
}
