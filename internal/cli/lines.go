package cli

import (
	"bytes"
	"io"
	"regexp"
	"strings"
	"sync"

	"github.com/toolctl-dev/toolctl/internal/state/logfile"
	"github.com/toolctl-dev/toolctl/internal/sys/text"
)

// prefixes returns what goes before each daemon's lines: its name, aligned and in a
// colour of its own. Red is kept for failures.
func (s screen) prefixes(daemons []*daemon) []string {
	palette := []colour{cyan, magenta, green, yellow, blue, "96", "95", "92", "93", "94"}
	widest := 0
	for _, d := range daemons {
		widest = max(widest, len(d.label))
	}
	all := make([]string, len(daemons))
	for i, d := range daemons {
		all[i] = s.paint(palette[i%len(palette)], d.label+strings.Repeat(" ", widest-len(d.label))+" |") + " "
	}
	return all
}

// longestLine is where a line that does not end is broken.
const longestLine = 64 << 10

// lineWriter passes on whole lines, each after a prefix, and sanitized if they go to
// a terminal.
type lineWriter struct {
	to     io.Writer
	screen screen
	prefix string
	// onMarker, if set, is called in place of showing the marker with which a launch
	// begins. It also has cursor controls dropped and not written out.
	onMarker func()

	broken  bool // the last line was passed on before its newline came
	mu      sync.Mutex
	pending []byte
}

func (w *lineWriter) Write(p []byte) (int, error) {
	w.mu.Lock()
	defer w.mu.Unlock()
	w.pending = append(w.pending, p...)
	return len(p), w.pass(longestLine)
}

// flush passes on a last line that has no newline.
func (w *lineWriter) flush() {
	w.mu.Lock()
	defer w.mu.Unlock()
	_ = w.pass(1) // the writer remembers a failure
}

// pass writes each whole line, and an unfinished one of at least that length.
func (w *lineWriter) pass(unfinished int) error {
	var out []byte
	for {
		raw, rest, whole := bytes.Cut(w.pending, []byte("\n"))
		if !whole && len(raw) < unfinished {
			break
		}
		line, lateNewline := string(raw), w.broken && len(raw) == 0
		if w.pending, w.broken = rest, !whole; lateNewline {
			continue
		}
		if w.onMarker != nil && logfile.IsMarker(line) {
			if _, err := w.to.Write(out); err != nil {
				return err
			}
			out = out[:0]
			w.onMarker()
			continue
		}
		if w.screen.width > 0 {
			if w.onMarker != nil {
				line = withoutCursorControls(line)
			}
			line = sanitize(strings.TrimSuffix(line, "\r"), w.screen.colour)
		}
		out = append(append(append(out, w.prefix...), line...), '\n')
	}
	if len(out) == 0 {
		return nil
	}
	_, err := w.to.Write(out)
	return err
}

// sanitize makes a line of a log safe for a terminal. Tabs pass, and colour codes
// pass or are dropped; any other control is written out.
func sanitize(line string, colours bool) string {
	var b strings.Builder
	coloured := false
	for line != "" {
		if n := colourCode(line); n > 0 {
			if colours {
				b.WriteString(line[:n])
				coloured = true
			}
			line = line[n:]
			continue
		}
		if line[0] == '\t' {
			b.WriteByte('\t')
			line = line[1:]
			continue
		}
		end := len(line)
		if i := strings.IndexAny(line[1:], "\x1b\t"); i >= 0 {
			end = i + 1
		}
		b.WriteString(text.Printable(line[:end]))
		line = line[end:]
	}
	if coloured {
		b.WriteString("\x1b[0m")
	}
	return b.String()
}

// colourCode returns the length of the SGR sequence that s starts with, or zero.
func colourCode(s string) int {
	if params, ok := strings.CutPrefix(s, "\x1b["); ok {
		if rest := strings.TrimLeft(params, "0123456789;:"); strings.HasPrefix(rest, "m") {
			return len(s) - len(rest) + 1
		}
	}
	return 0
}

var cursorControls = sync.OnceValue(func() *regexp.Regexp {
	return regexp.MustCompile(`\x1b(\[[0-?]*[ -/]*[@-ln-~]|\][^\a\x1b]*(\a|\x1b\\)|[c78]|\(B)`)
})

// withoutCursorControls drops the sequences with which a watcher clears the screen or
// sets a title, and all but the last state of a progress bar.
func withoutCursorControls(line string) string {
	line = strings.TrimRight(line, "\r")
	line = line[strings.LastIndexByte(line, '\r')+1:]
	if strings.Contains(line, "\x1b") {
		line = cursorControls().ReplaceAllString(line, "")
	}
	return line
}
