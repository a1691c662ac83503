package cli

import (
	"context"
	"encoding/json"
	"fmt"
	"io"
	"log/slog"
	"os"
	"strings"
	"sync"
	"unicode"

	"golang.org/x/term"

	"github.com/toolctl-dev/toolctl/internal/sys/text"
)

// console is stdout and stderr. Concurrent operations share it line by line.
type console struct {
	mu     sync.Mutex
	outErr error // the first failure to write a result
	warned map[string]bool
	waits  []*wait
	// noProgress turns off the reports of slow operations.
	noProgress bool
	live       bool // the last line of stderr is progress, to be overwritten
}

// screen describes where a stream leads.
type screen struct {
	width  int // zero for a pipe or a file
	colour bool
}

func screenOf(fd int) screen {
	width, _, err := term.GetSize(fd)
	if err != nil {
		return screen{}
	}
	if width <= 0 {
		width = 80
	}
	return screen{width: width, colour: os.Getenv("NO_COLOR") == "" && os.Getenv("TERM") != "dumb"}
}

func (*console) stdout() screen { return screenOf(1) }
func (*console) stderr() screen { return screenOf(2) }

// colour is the parameter of a terminal's SGR sequence.
type colour string

const (
	plain   colour = ""
	bold    colour = "1"
	dim     colour = "2"
	red     colour = "31"
	green   colour = "32"
	yellow  colour = "33"
	blue    colour = "34"
	magenta colour = "35"
	cyan    colour = "36"
)

func (s screen) paint(c colour, words string) string {
	if !s.colour || c == plain || words == "" {
		return words
	}
	return "\x1b[" + string(c) + "m" + words + "\x1b[0m"
}

// Write sends bytes to stdout as they are.
func (c *console) Write(p []byte) (int, error) {
	c.mu.Lock()
	defer c.mu.Unlock()
	c.clearLive()
	n, err := os.Stdout.Write(p)
	if c.outErr == nil {
		c.outErr = err
	}
	return n, err
}

// print is Write for a caller who goes on in any case. A failure shows in the
// exit status.
func (c *console) print(s string) { _, _ = io.WriteString(c, s) }

// result prints one line of text that may come from anywhere.
func (c *console) result(format string, args ...any) {
	c.print(text.Printable(fmt.Sprintf(format, args...)) + "\n")
}

// printJSON prints a slice, on one line if compact.
func printJSON[T any](c *console, values []T, compact bool) error {
	return printJSONValue(c, append([]T{}, values...), compact)
}

func printJSONValue[T any](c *console, value T, compact bool) error {
	var encoded, safe strings.Builder
	encoder := json.NewEncoder(&encoded)
	encoder.SetEscapeHTML(false)
	if !compact {
		encoder.SetIndent("", "  ")
	}
	if err := encoder.Encode(value); err != nil {
		return err
	}
	// The encoder lets through some characters that control a terminal.
	for _, r := range encoded.String() {
		if r >= 0x7f && (unicode.IsControl(r) || unicode.Is(unicode.Bidi_Control, r)) {
			fmt.Fprintf(&safe, `\u%04x`, r)
		} else {
			safe.WriteRune(r)
		}
	}
	c.print(safe.String())
	return nil
}

func (c *console) writeErr(s string) {
	c.mu.Lock()
	defer c.mu.Unlock()
	c.clearLive()
	_, _ = os.Stderr.WriteString(s) // there is nowhere else to say it
}

func (c *console) note(format string, args ...any) {
	c.writeErr("toolctl: " + text.Printable(fmt.Sprintf(format, args...)) + "\n")
}

// warn prints each warning once.
func (c *console) warn(format string, args ...any) {
	message := fmt.Sprintf(format, args...)
	c.mu.Lock()
	if c.warned == nil {
		c.warned = map[string]bool{}
	}
	repeated := c.warned[message]
	c.warned[message] = true
	c.mu.Unlock()
	if !repeated {
		c.writeErr("toolctl: " + c.stderr().paint(yellow, "warning:") + " " + text.Printable(message) + "\n")
	}
}

func (c *console) logger() *slog.Logger { return slog.New(warnings{to: c.warn}) }

// warnings is a [slog.Handler] that prints the libraries' warnings as lines.
type warnings struct {
	to    func(format string, args ...any)
	attrs string
}

func (warnings) Enabled(_ context.Context, level slog.Level) bool { return level >= slog.LevelWarn }
func (w warnings) WithGroup(string) slog.Handler                  { return w }

func (w warnings) WithAttrs(attrs []slog.Attr) slog.Handler {
	for _, attr := range attrs {
		w.attrs += " " + attr.String()
	}
	return w
}

func (w warnings) Handle(_ context.Context, record slog.Record) error {
	for attr := range record.Attrs {
		w.attrs += " " + attr.String()
	}
	w.to("%s%s", record.Message, w.attrs)
	return nil
}
