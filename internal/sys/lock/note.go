package lock

import (
	"bytes"
	"fmt"
	"hash/fnv"
	"strconv"
	"strings"

	"golang.org/x/sys/unix"
)

// A note is rewritten in place, since a rename would separate the path from the lock. A first line
// with version, length and checksum detects a partial read.
const (
	noteVersion = "1"
	maxNote     = 64 << 10
	maxHeader   = 128
)

func checksum(note []byte) string {
	sum := fnv.New64a()
	sum.Write(note)
	return strconv.FormatUint(sum.Sum64(), 16)
}

func encodeNote(note []byte) []byte {
	return fmt.Appendf(nil, "%s %d %s\n%s", noteVersion, len(note), checksum(note), note)
}

func decodeNote(data []byte) (note []byte, ok bool) {
	header, rest, _ := bytes.Cut(data, []byte("\n"))
	fields := strings.Fields(string(header))
	if len(fields) < 3 || fields[0] != noteVersion {
		return nil, false
	}
	length, err := strconv.Atoi(fields[1])
	if err != nil || length < 0 || length > len(rest) || checksum(rest[:length]) != fields[2] {
		return nil, false
	}
	return rest[:length], true
}

func (f file) writeNote(note []byte) error {
	if len(note) > maxNote {
		return fmt.Errorf("a note of %d bytes is over the limit of %d", len(note), maxNote)
	}
	data := encodeNote(note)
	for done := 0; done < len(data); {
		n, err := unix.Pwrite(f.fd, data[done:], int64(done))
		if err != nil {
			return err
		}
		done += n
	}
	return unix.Ftruncate(f.fd, int64(len(data)))
}

func (f file) readNote() (note []byte, ok bool, err error) {
	for _, size := range []int{1 << 10, maxHeader + maxNote} {
		data := make([]byte, size)
		n, err := unix.Pread(f.fd, data, 0)
		if err != nil {
			return nil, false, f.fail("read", err)
		}
		if note, ok = decodeNote(data[:n]); ok || n < size {
			break
		}
	}
	return note, ok, nil
}
