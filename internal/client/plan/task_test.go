package plan

import (
	"testing"
	"time"

	"github.com/toolctl-dev/toolctl/internal/state/instance"
)

func TestDue(t *testing.T) {
	at := func(second int64) time.Time { return time.Unix(second, 0) }
	done := instance.TaskRun{Key: "a", Started: at(10), Finished: at(20)}
	failed := instance.TaskRun{Key: "a", Started: at(10), Finished: at(20), Failure: "it exited with status 1"}
	cutOff := instance.TaskRun{Key: "a", Started: at(10), Incomplete: true}
	for name, c := range map[string]struct {
		Task
		due bool
	}{
		"creates, missing":                 {Task{Creates: true, OutputMissing: true, Last: done}, true},
		"creates, made by hand":            {Task{Creates: true}, false},
		"creates, left by a cut-off run":   {Task{Creates: true, Last: cutOff}, true},
		"creates, there before a failure":  {Task{Creates: true, Last: failed}, false},
		"creates, nothing else counts":     {Task{Creates: true, Watches: true, Key: "b", Last: done, UpstreamRan: at(25)}, false},
		"watch, never run":                 {Task{Watches: true, Key: "a"}, true},
		"watch, same key":                  {Task{Watches: true, Key: "a", Last: done, UpstreamRan: at(5)}, false},
		"watch, other key":                 {Task{Watches: true, Key: "b", Last: done}, true},
		"watch, unknown key":               {Task{Watches: true, Last: done}, true},
		"watch, failed":                    {Task{Watches: true, Key: "a", Last: failed}, true},
		"watch, cut off":                   {Task{Watches: true, Key: "a", Last: cutOff}, true},
		"watch, a need has run":            {Task{Watches: true, Key: "a", Last: done, UpstreamRan: at(25)}, true},
		"watch, edited during a join":      {Task{Watches: true, Key: "b", Last: done, Since: at(15)}, true},
		"watch, run by this command":       {Task{Watches: true, Key: "b", Last: done, Since: at(5)}, false},
		"neither":                          {Task{Last: done}, true},
		"neither, joined":                  {Task{Last: done, Since: at(15)}, false},
		"creates, missing, clock set back": {Task{Creates: true, OutputMissing: true, Last: done, Since: at(5), ClockSetBack: true}, true},
		"creates, there, clock set back":   {Task{Creates: true, Last: done, Since: at(5), ClockSetBack: true}, false},
		"watch, clock set back":            {Task{Watches: true, Key: "a", Last: done, Since: at(5), ClockSetBack: true}, true},
		"forced":                           {Task{Creates: true, Last: done, Forced: true}, true},
		"forced, run by this command":      {Task{Creates: true, Last: done, Forced: true, Since: at(5)}, false},
	} {
		if c.Since.IsZero() {
			c.Since = at(30)
		}
		if why := Due(c.Task); (why != "") != c.due {
			t.Errorf("%s: got %q", name, why)
		}
	}
}
