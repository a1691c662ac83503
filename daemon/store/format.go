package store

import (
	"bytes"
	"encoding/json"
	"errors"
	"fmt"
	"hash/crc32"
	"strconv"
)

// formatVersion changes only when an older reader would go wrong. A field that
// it can ignore needs no new version.
const formatVersion = 1

// Every line, in every version, is a JSON object that opens with the checksum
// of the rest of the line.
const (
	checksumFormat = `{"crc":"%08x",`
	checksumLen    = len(`{"crc":"00000000",`)
)

// A record is a line of the log: the header, which has a version, or the
// events of one write.
type record[E any] struct {
	Version int    `json:"version"`
	After   uint64 `json:"after"` // the event that precedes this log

	Seq    uint64 `json:"seq"` // the number of Events[0], counted from 1
	Events []E    `json:"events"`
}

// appendChecksummed appends a line with the given members, which end in the
// object's closing brace.
func appendChecksummed(dst, members []byte) []byte {
	dst = fmt.Appendf(dst, checksumFormat, crc32.ChecksumIEEE(members))
	return append(append(dst, members...), '\n')
}

// checksumMatches reports whether line, without its newline, matches its checksum.
func checksumMatches(line []byte) bool {
	if len(line) <= checksumLen {
		return false
	}
	var prefix [checksumLen]byte
	return bytes.HasPrefix(line, fmt.Appendf(prefix[:0], checksumFormat, crc32.ChecksumIEEE(line[checksumLen:])))
}

func appendHeader(dst []byte, after uint64) []byte {
	return appendChecksummed(dst, fmt.Appendf(nil, `"version":%d,"after":%d}`, formatVersion, after))
}

// appendRecord appends a line for the result of encodeEvents.
func appendRecord(dst []byte, seq uint64, events []byte) []byte {
	members := append(make([]byte, 0, len(events)+32), `"seq":`...)
	members = append(strconv.AppendUint(members, seq, 10), ',')
	return appendChecksummed(dst, append(members, events[1:]...))
}

// encodeEvents returns a record that lacks its number and its checksum.
func encodeEvents[E any](events []E) ([]byte, error) {
	out := []byte(`{"events":[`)
	for i := range events {
		data, err := encode(&events[i])
		if err != nil {
			return nil, err
		}
		if i > 0 {
			out = append(out, ',')
		}
		out = append(out, data...)
	}
	return append(out, "]}"...), nil
}

// parseRecord decodes a line. If the events do not decode as E, it sets typeErr and not err, and
// returns zero values for them: the line may not be needed.
func parseRecord[E any](line []byte) (rec record[E], typeErr, err error) {
	if typeErr = json.Unmarshal(line, &rec); typeErr == nil {
		return rec, nil, nil
	}
	var raw record[json.RawMessage]
	err = json.Unmarshal(line, &raw)
	return record[E]{raw.Version, raw.After, raw.Seq, make([]E, len(raw.Events))}, typeErr, err
}

// checkVersion refuses a file that a newer build wrote. That is not damage,
// and must never be repaired.
func checkVersion(name string, version int) error {
	if version > formatVersion {
		return fmt.Errorf("%s has format %d and this build reads up to %d; use a newer build: %w", name, version, formatVersion, errors.ErrUnsupported)
	}
	return nil
}
