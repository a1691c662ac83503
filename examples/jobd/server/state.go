package server

import (
	"cmp"
	"maps"
	"slices"
	"time"

	"github.com/toolctl-dev/toolctl/examples/jobd/api"
)

type state struct {
	LastID int         `json:"last_id"`
	Jobs   map[int]job `json:"jobs"`
}

type job struct {
	api.Job
	Token string `json:"token"`
	// Worker is its name in the registry. It is stored before the worker is
	// started, which is what keeps a job from being run twice.
	Worker string `json:"worker"`
	// Command is large and may hold secrets, so no snapshot has it once the job has started.
	Command    api.Submission `json:"command,omitzero"`
	Cancelling bool           `json:"cancelling,omitempty"`
}

// An event has its ID and one other field set.
type event struct {
	ID         int     `json:"id"`
	Submitted  *job    `json:"submitted,omitempty"`
	StartedAs  int     `json:"started_as,omitempty"` // a pid
	Cancelling bool    `json:"cancelling,omitempty"`
	Ended      *ending `json:"ended,omitempty"`
	Dropped    bool    `json:"dropped,omitempty"`
}

type ending struct {
	State api.State `json:"state"`
	Code  int       `json:"code"`
	Error string    `json:"error,omitempty"`
	Time  time.Time `json:"time"`
}

func (s *state) apply(e event) {
	if s.Jobs == nil {
		s.Jobs = map[int]job{}
	}
	j, known := s.Jobs[e.ID]
	switch {
	case e.Submitted != nil:
		j, s.LastID = *e.Submitted, e.ID
	case !known || e.Dropped:
		delete(s.Jobs, e.ID)
		return
	case e.StartedAs != 0:
		j.State, j.PID, j.Command = api.Running, e.StartedAs, api.Submission{}
	case e.Cancelling:
		j.Cancelling = true
	case e.Ended != nil:
		j.State, j.Code, j.Error, j.Ended = e.Ended.State, e.Ended.Code, e.Ended.Error, e.Ended.Time
		j.Command = api.Submission{}
	}
	s.Jobs[e.ID] = j
}

func (s state) oldestFirst() []job {
	return slices.SortedFunc(maps.Values(s.Jobs), func(a, b job) int { return cmp.Compare(a.ID, b.ID) })
}
