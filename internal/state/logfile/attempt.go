package logfile

import (
	"bufio"
	"bytes"
	"errors"
	"io"
	"strings"
	"time"

	"github.com/toolctl-dev/toolctl/internal/sys/text"
)

const (
	markerOpen  = "--- "
	markerWords = " start, attempt "
	markerClose = " ---"

	// maxLine is the length at which Since cuts a line.
	maxLine = 1024
)

// Marker returns the line, without a newline, that an attempt writes first.
func Marker(attempt string) string {
	return markerOpen + time.Now().Format(time.RFC3339) + markerEnd(attempt)
}

// UndatedMarker is Marker for a line that is prepared now and written later.
func UndatedMarker(attempt string) string {
	return markerOpen + "new" + markerEnd(attempt)
}

func markerEnd(attempt string) string {
	return markerWords + text.Printable(attempt) + markerClose
}

// IsMarker reports whether a line, without its newline, is some attempt's marker.
func IsMarker(line string) bool {
	return strings.HasSuffix(line, markerClose) && strings.Contains(line, markerWords)
}

// Mark appends the attempt's marker to the log at path, on a line of its own.
func Mark(path, attempt string) error {
	file, err := create(path)
	if err != nil {
		return err
	}
	line := Marker(attempt) + "\n"
	if EndsMidLine(file) {
		line = "\n" + line
	}
	_, err = file.WriteString(line)
	return errors.Join(err, file.Close())
}

// Since returns the last limit lines after the attempt's marker, long ones cut short and markers
// left out. A log with no marker at all belongs to this attempt: rotation has removed its marker.
func Since(path, attempt string, limit int) []string {
	all, err := OpenAll(path)
	if err != nil {
		return nil
	}
	defer all.Close()
	readers := make([]io.Reader, len(all))
	for i, file := range all {
		readers[i] = file
	}
	return since(io.MultiReader(readers...), attempt, limit)
}

func since(log io.Reader, attempt string, limit int) []string {
	if limit <= 0 {
		return nil
	}
	var (
		lines          []string
		found, foreign bool
		own            = markerEnd(attempt)
		reader         = bufio.NewReaderSize(log, pumpSize)
	)
	for {
		line, ok := readLine(reader)
		switch {
		case !ok && foreign && !found:
			return nil
		case !ok:
			return lines
		case strings.HasSuffix(line, own):
			if !found {
				lines, found = nil, true
			}
		case IsMarker(line):
			foreign = true
		default:
			if len(lines) == limit {
				lines = lines[1:]
			}
			lines = append(lines, line)
		}
	}
}

// readLine consumes one line and returns at most maxLine bytes of it.
func readLine(reader *bufio.Reader) (line string, ok bool) {
	head, err := reader.ReadSlice('\n')
	ok = len(head) > 0
	if head = bytes.TrimRight(head, "\r\n"); len(head) > maxLine {
		line = string(bytes.ToValidUTF8(head[:maxLine], nil)) + "..."
	} else {
		line = string(head)
	}
	for errors.Is(err, bufio.ErrBufferFull) {
		_, err = reader.ReadSlice('\n')
	}
	return line, ok
}
