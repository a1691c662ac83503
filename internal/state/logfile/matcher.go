package logfile

import (
	"fmt"
	"regexp"
	"sync"
)

// matchWindow is how much of one line a Matcher holds. A longer line is matched
// in windows that overlap by half.
const matchWindow = 16 << 10

// Matcher watches the output written to it for a line that matches a pattern.
// It ignores terminal escape sequences, and tries an unfinished line too, since
// a prompt has no newline. It is safe for concurrent use.
type Matcher struct {
	matched chan struct{}

	mu      sync.Mutex
	pattern *regexp.Regexp // nil after the match
	line    []byte
	escape  escapeState
}

// NewMatcher returns a Matcher for a regular expression.
func NewMatcher(pattern string) (*Matcher, error) {
	compiled, err := regexp.Compile(pattern)
	if err != nil {
		return nil, fmt.Errorf("the log pattern %q: %w", pattern, err)
	}
	return &Matcher{pattern: compiled, matched: make(chan struct{})}, nil
}

// Matched is closed at the first match.
func (m *Matcher) Matched() <-chan struct{} { return m.matched }

// Write never fails, and does no work after the match.
func (m *Matcher) Write(p []byte) (int, error) {
	m.mu.Lock()
	defer m.mu.Unlock()
	if m.pattern != nil && m.scan(p) {
		m.pattern, m.line = nil, nil
		close(m.matched)
	}
	return len(p), nil
}

func (m *Matcher) scan(p []byte) bool {
	for _, b := range p {
		switch {
		case b == '\n' || b == '\r':
			if m.pattern.Match(m.line) {
				return true
			}
			m.line, m.escape = m.line[:0], inText
		case m.escape != inText || b == esc:
			m.escape = m.escape.next(b)
		default:
			if len(m.line) == matchWindow {
				if m.pattern.Match(m.line) {
					return true
				}
				m.line = append(m.line[:0], m.line[matchWindow/2:]...)
			}
			m.line = append(m.line, b)
		}
	}
	return len(m.line) > 0 && m.pattern.Match(m.line)
}

const esc = 0x1b

// escapeState is the position within an ECMA-48 escape sequence.
type escapeState int

const (
	inText    escapeState = iota
	inEscape              // after ESC
	inControl             // after ESC [, such as a colour
	inCommand             // after ESC ], such as a link
)

func (s escapeState) next(b byte) escapeState {
	switch {
	case b == esc:
		return inEscape
	case s == inEscape && b == '[':
		return inControl
	case s == inEscape && b == ']':
		return inCommand
	case s == inEscape && b < '0', s == inControl && b < '@', s == inCommand && b != '\a':
		return s
	}
	return inText
}
