// Package api holds the messages between jobd's client and daemon. Every request
// can be sent twice without harm.
package api

import "time"

// The methods, each with its request and its answer.
const (
	Submit  = "submit"  // Submission; the Job once it has been started
	List    = "list"    // nothing; []Job, oldest first
	Show    = "show"    // an id; the Job
	Wait    = "wait"    // an id; the Job once it has ended
	Cancel  = "cancel"  // an id; the Job once it has ended
	Orphans = "orphans" // nothing; []Orphan
)

// Submission is a command to run. It is in bytes, as JSON strings hold only UTF-8.
type Submission struct {
	// Token is random. Submissions with the same one are the same job.
	Token string   `json:"token"`
	Argv  [][]byte `json:"argv"`
	Dir   []byte   `json:"dir"`
	Env   [][]byte `json:"env"`
}

// State is a job's state.
type State string

// The states.
const (
	Queued    State = "queued"
	Running   State = "running"
	Exited    State = "exited"
	Cancelled State = "cancelled"
	Failed    State = "failed" // it could not be started
	Lost      State = "lost"   // it ended with no status, as at a reboot
)

// Job is what is known of a submission.
type Job struct {
	ID int `json:"id"`
	// Title is the beginning of the command, safe to print.
	Title string `json:"title"`
	State State  `json:"state"`
	PID   int    `json:"pid,omitempty"`
	// Code is the exit status, or -1 if there is none.
	Code int `json:"code"`
	// Error says why it has Failed.
	Error string `json:"error,omitempty"`
	// Output is the file that holds its stdout and stderr.
	Output    string    `json:"output"`
	Submitted time.Time `json:"submitted"`
	Ended     time.Time `json:"ended,omitzero"`
}

// Over reports whether the job has ended, in whatever way.
func (j Job) Over() bool { return j.State != Queued && j.State != Running }

// Orphan is a running worker that belongs to no job, as after the loss of the store.
type Orphan struct {
	Name    string    `json:"name"`
	PID     int       `json:"pid"`
	Started time.Time `json:"started"`
}
