package sysinit

import (
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"howett.net/plist"

	"github.com/toolctl-dev/toolctl/internal/cli/manifest"
	"github.com/toolctl-dev/toolctl/internal/state/instance"
	"github.com/toolctl-dev/toolctl/internal/testing/testenv"
)

// scheduled writes a manifest whose task "web" prints its user.
func scheduled(t *testing.T, dir, schedule string) Request {
	t.Helper()
	path := filepath.Join(dir, "toolctl.toml")
	check(t, os.MkdirAll(dir, 0o755))
	check(t, os.WriteFile(path, fmt.Appendf(nil, "[task.web]\ncommand = 'echo ran as $(id -u)'\nschedule = %q\n", schedule), 0o644))
	web, _ := must(manifest.Load(manifest.Options{Config: path}))(t).Lookup("web")
	return Request{Spec: web.Spec, Manifest: path, Keeper: testenv.Bin("toolctl"), User: "tester"}
}

func TestScheduleUnderSystemd(t *testing.T) {
	onMachines(t, func(t *testing.T, _ string) {
		req := scheduled(t, awkward, "0 0 29 2 *")
		must(Install(t.Context(), req))(t)
		if out := asTester(req, "status", "--json"); !strings.Contains(out, `"scheduled"`) || !strings.Contains(out, `-02-29T00:00:00`) || strings.Contains(out, "last_run") {
			t.Errorf("status = %s", out)
		}
		if again := must(Install(t.Context(), req))(t); len(again.Paths) > 0 {
			t.Errorf("a second install changed %q", again.Paths)
		}
		if out := asTester(req, "stop"); !strings.Contains(out, "stays scheduled") {
			t.Errorf("the account's stop says %q", out)
		}

		req = scheduled(t, awkward, "every 1s")
		must(Install(t.Context(), req))(t)
		testenv.Eventually(t, "it has run twice as the account", func() error {
			if out := asTester(req, "logs"); strings.Count(out, "ran as 4242") < 2 {
				return errors.New(out)
			}
			return nil
		})

		must(Uninstall(t.Context(), Request{Spec: req.Spec}))(t)
		if stamps, _ := filepath.Glob("/var/lib/systemd/timers/*toolctl*"); traces(t) != "" || len(stamps) > 0 {
			t.Errorf("uninstall left %q and %q", traces(t), stamps)
		}
		if out := asTester(req, "status", "--json"); strings.Contains(out, "next_run") {
			t.Errorf("after the uninstall, status = %s", out)
		}
	}, instance.Systemd)
}

func TestScheduleInOtherInitSystems(t *testing.T) {
	req := scheduled(t, t.TempDir(), "30 2 * * *")
	req.User = "daemon"
	var job struct {
		UserName              string
		KeepAlive             any
		ProgramArguments      []string
		StartCalendarInterval []struct{ Hour, Minute int }
	}
	must(plist.Unmarshal(must(Render(req, instance.Launchd))(t)[0].Content, &job))(t)
	if job.UserName != "daemon" || job.KeepAlive != nil || !strings.Contains(job.ProgramArguments[2], " wake web --config ") ||
		!slices.Equal(job.StartCalendarInterval, []struct{ Hour, Minute int }{{2, 30}}) {
		t.Errorf("plist = %+v", job)
	}
	_, err := Render(req, sysvInit)
	wantError(t, err, "has no timers", "cron")
}
