package instance

import (
	"bytes"
	"encoding/json"
	"errors"
	"io"
	"os"
	"strings"
	"time"

	"github.com/toolctl-dev/toolctl/internal/state/logfile"
	"github.com/toolctl-dev/toolctl/internal/sys/files"
)

// Event is one line of the history: a change of state, and its reason.
type Event struct {
	Format int       `json:"format"`
	Time   time.Time `json:"time"`
	State  State     `json:"state"`
	Reason string    `json:"reason,omitempty"`
	PID    int       `json:"pid,omitempty"`
	// Asked marks a restart that a client makes, and not one after a crash.
	Asked bool `json:"asked,omitempty"`
	// From and To are the keys of an implicit restart.
	From string `json:"from,omitempty"`
	To   string `json:"to,omitempty"`
}

const killedSuffix = ", so it is killed"

// KilledEvent says that a process has not ended within its stop timeout.
func KilledEvent(state State, pid int, timeout time.Duration) Event {
	return Event{State: state, PID: pid, Reason: "still running after " + timeout.String() + killedSuffix}
}

// Killed reports whether the event is a KilledEvent.
func (e Event) Killed() bool { return strings.HasSuffix(e.Reason, killedSuffix) }

const (
	maxHistory = 128 << 10 // of each of its two files
	maxReason  = 2000
)

// HistoryPath is where the newer events are kept.
func (d Dir) HistoryPath() string { return d.file("history.jsonl") }

// Note appends an event to the history. The history only informs, so write errors are ignored.
func (d Dir) Note(e Event) {
	e.Format, e.Time, e.Reason = Format, time.Now(), e.Reason[:min(len(e.Reason), maxReason)]
	line, err := json.Marshal(e)
	if err != nil {
		return
	}
	f, err := files.OpenFile(d.HistoryPath(), os.O_RDWR|os.O_APPEND|os.O_CREATE, 0o600)
	if err != nil {
		return
	}
	defer f.Close()
	size, _ := f.Seek(0, io.SeekEnd)
	if logfile.EndsMidLine(f) { // a full disk cut the previous line short
		line = append([]byte{'\n'}, line...)
	}
	if _, err := f.Write(append(line, '\n')); err == nil && size > maxHistory {
		_ = os.Rename(d.HistoryPath(), d.HistoryPath()+".1")
	}
}

// History returns the events, oldest first. It skips lines that are damaged.
func (d Dir) History() ([]Event, error) {
	// The newer file is read first: a rotation in between then repeats events,
	// which is easy to see, where the other order would lose them.
	newer, err := readEvents(d.HistoryPath())
	if err != nil {
		return nil, err
	}
	older, err := readEvents(d.HistoryPath() + ".1")
	if len(newer) > 0 && len(older) > 0 && older[0].Time.Equal(newer[0].Time) {
		return older, err
	}
	return append(older, newer...), err
}

func readEvents(path string) ([]Event, error) {
	data, _, err := files.Read(path, maxFile)
	if errors.Is(err, os.ErrNotExist) {
		return nil, nil
	}
	var events []Event
	for line := range bytes.Lines(data) {
		var e Event
		if json.Unmarshal(line, &e) == nil && e.State != "" {
			events = append(events, e)
		}
	}
	return events, err
}
