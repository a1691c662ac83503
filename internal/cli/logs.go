package cli

import (
	"bytes"
	"context"
	"errors"
	"io"
	"strings"

	"github.com/toolctl-dev/toolctl/internal/sys/text"
	"github.com/toolctl-dev/toolctl/supervisor"
)

func (in *invocation) logs(ctx context.Context) error {
	lines, err := in.lineCount(200)
	if err != nil {
		return err
	}
	daemons, err := in.known().chosenOrRemoved()
	if err != nil {
		return err
	}
	opts := supervisor.LogOptions{Last: max(lines, 0), Follow: in.flags.follow}
	if lines == 0 {
		opts.Last = -1
	}
	screen, widest := in.stdout(), 0
	for _, d := range daemons {
		widest = max(widest, len(d.label))
	}
	// Followed logs interleave as they arrive. Past lines carry no time to sort by.
	limit := 1
	if in.flags.follow {
		limit = len(daemons)
	}
	palette := []colour{cyan, magenta, green, yellow, blue}
	failures := make([]error, len(daemons))
	concurrently(len(daemons), limit, func(i int) {
		d := daemons[i]
		var w io.Writer = in.console
		if len(daemons) > 1 || screen.width > 0 {
			lw := &lineWriter{to: in.console, screen: screen}
			if len(daemons) > 1 {
				lw.prefix = screen.paint(palette[i%len(palette)], d.label+strings.Repeat(" ", widest-len(d.label))+" |") + " "
			}
			defer lw.flush()
			w = lw
		}
		if err := d.Logs(ctx, w, opts); ctx.Err() == nil {
			failures[i] = in.report(in.cannot("read the log of", d, err))
		}
	})
	return errors.Join(failures...)
}

// longestLine is where a line that does not end is broken.
const longestLine = 64 << 10

// lineWriter passes on whole lines, each after a prefix, and sanitized if they go to
// a terminal.
type lineWriter struct {
	to      io.Writer
	screen  screen
	prefix  string
	pending []byte
}

func (w *lineWriter) Write(p []byte) (int, error) {
	w.pending = append(w.pending, p...)
	var out []byte
	for {
		line, rest, whole := bytes.Cut(w.pending, []byte("\n"))
		if !whole && len(line) < longestLine {
			break
		}
		out, w.pending = append(out, w.prefix...), rest
		if w.screen.width > 0 {
			line = []byte(sanitize(strings.TrimSuffix(string(line), "\r"), w.screen.colour))
		}
		out = append(append(out, line...), '\n')
	}
	_, err := w.to.Write(out)
	return len(p), err
}

func (w *lineWriter) flush() {
	if len(w.pending) > 0 {
		_, _ = w.Write([]byte("\n")) // the console remembers a failure
	}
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
