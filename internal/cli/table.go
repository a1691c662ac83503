package cli

import (
	"cmp"
	"strings"
	"unicode"

	"golang.org/x/text/width"

	"github.com/toolctl-dev/toolctl/internal/sys/text"
)

type cell struct {
	text   string
	colour colour
}

// row is a line of a table, with notes to go beneath it.
type row struct {
	cells []cell
	notes []string
}

// table aligns rows under a header, and leaves out columns that are empty
// throughout on a terminal. There the last column is also clipped to fit; a pipe
// gets every column in full, and no notes, so that it can be cut into fields.
func (s screen) table(header []string, rows []row) string {
	widths := make([]int, len(header))
	for _, r := range rows {
		for i := range r.cells {
			r.cells[i].text = text.Printable(r.cells[i].text)
			widths[i] = max(widths[i], columns(r.cells[i].text))
		}
	}
	var top row
	last := 0
	for i, title := range header {
		top.cells = append(top.cells, cell{title, bold})
		if widths[i] > 0 || s.width == 0 {
			widths[i], last = max(widths[i], len(title)), i
		}
	}
	var b strings.Builder
	for _, r := range append([]row{top}, rows...) {
		used := 0
		for i, c := range r.cells {
			words := cmp.Or(c.text, "-")
			switch {
			case widths[i] == 0:
			case i < last:
				b.WriteString(s.paint(c.colour, words) + strings.Repeat(" ", widths[i]+2-columns(words)))
				used += widths[i] + 2
			case s.width > 0:
				b.WriteString(s.paint(c.colour, clip(words, max(s.width-used, 8))))
			default:
				b.WriteString(words)
			}
		}
		b.WriteByte('\n')
		if s.width > 0 {
			for _, note := range r.notes {
				b.WriteString(s.paint(dim, wrap(text.Printable(note), "  ", "    ", s.width)) + "\n")
			}
		}
	}
	return b.String()
}

// columns estimates how much of a terminal's line s takes.
func columns(s string) (n int) {
	for _, r := range s {
		if kind := width.LookupRune(r).Kind(); kind == width.EastAsianWide || kind == width.EastAsianFullwidth {
			n += 2
		} else if !unicode.Is(unicode.Mn, r) {
			n++
		}
	}
	return n
}

// clip shortens s to a width.
func clip(s string, width int) string {
	if columns(s) <= width {
		return s
	}
	used := 0
	for i, r := range s {
		if used += columns(string(r)); used >= width {
			return s[:i] + "…"
		}
	}
	return s
}

// wrap breaks a paragraph between words, after a prefix for its first line and
// another for the rest. A width of zero breaks nothing.
func wrap(paragraph, first, rest string, width int) string {
	var b strings.Builder
	b.WriteString(first)
	used := columns(first)
	for i, word := range strings.Split(paragraph, " ") {
		if i > 0 && width > 0 && used+1+columns(word) > width {
			b.WriteString("\n" + rest)
			used = columns(rest)
		} else if i > 0 {
			b.WriteByte(' ')
			used++
		}
		b.WriteString(word)
		used += columns(word)
	}
	return b.String()
}
