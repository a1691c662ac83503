package manifest

import (
	"errors"
	"io/fs"
	"os"
	"strconv"
	"strings"

	"github.com/BurntSushi/toml"

	"github.com/toolctl-dev/toolctl/internal/sys/text"
)

// Error is a mistake in a manifest or a Procfile.
type Error struct {
	File string
	Line int    // from 1; zero if it concerns the whole file
	What string // what is wrong
	Fix  string // how to fix it; may be empty
	Err  error  // the cause, if another package found it
}

// Error returns "file:line: what; fix", safe to print on a terminal.
func (e *Error) Error() string {
	message := e.File
	if e.Line > 0 {
		message += ":" + strconv.Itoa(e.Line)
	}
	message += ": " + shorten(e.What)
	if e.Fix != "" {
		message += "; " + shorten(e.Fix)
	}
	return text.Printable(message)
}

func (e *Error) Unwrap() error { return e.Err }

// shorten drops the middle of a message that quotes a huge value.
func shorten(message string) string {
	const kept = 300
	if len(message) <= 3*kept {
		return message
	}
	return strings.ToValidUTF8(message[:kept]+" ... "+message[len(message)-kept:], "")
}

// advice splits an error that is worded "what; fix".
func advice(err error) (what, fix string) {
	if i := strings.LastIndex(err.Error(), "; "); i >= 0 {
		return err.Error()[:i], err.Error()[i+2:]
	}
	return err.Error(), ""
}

func fileError(path string, err error) *Error {
	if pathErr, ok := errors.AsType[*fs.PathError](err); ok {
		err = pathErr.Err
	}
	what, fix := advice(err)
	switch {
	case errors.Is(err, fs.ErrNotExist):
		fix = `check the path, or write a manifest with "toolctl init"`
		if target, err := os.Readlink(path); err == nil {
			what, fix = "is a link to "+target+", which does not exist", "fix or remove the link"
		}
	case errors.Is(err, fs.ErrPermission):
		fix = "check its owner and mode"
	}
	return &Error{File: path, What: what, Fix: fix, Err: err}
}

// dotted writes a key as TOML does.
func dotted(path ...string) string { return toml.Key(path).String() }
