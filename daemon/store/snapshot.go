package store

import (
	"bytes"
	"cmp"
	"encoding/json"
	"fmt"
	"io"

	"github.com/klauspost/compress/zstd"
)

// maxWindow bounds the memory that a damaged zstd header can ask for. It is
// the zstd command's own limit.
const maxWindow = 128 << 20

// A snapshot is the state after the first Seq events: one line, compressed.
type snapshot struct {
	Version int             `json:"version"`
	Seq     uint64          `json:"seq"`
	State   json.RawMessage `json:"state"`
}

func writeSnapshot[S any](d *disk, snap snapshot) error {
	line := appendChecksummed(nil, fmt.Appendf(nil, `"version":%d,"seq":%d,"state":%s}`, formatVersion, snap.Seq, snap.State))
	// It is about to become the only copy of what it covers.
	var check struct {
		State S `json:"state"`
	}
	if err := json.Unmarshal(line, &check); err != nil {
		return fmt.Errorf("the state could not be read back: %w", err)
	}
	packed, err := compress(line)
	if err != nil {
		return err
	}
	return d.replace(snapshotName, bytes.NewReader(packed))
}

func compress(data []byte) ([]byte, error) {
	w, err := zstd.NewWriter(nil, zstd.WithEncoderConcurrency(1), zstd.WithEncoderLevel(zstd.SpeedFastest), zstd.WithLowerEncoderMem(true))
	if err != nil {
		return nil, err
	}
	defer w.Close()
	return w.EncodeAll(data, nil), nil
}

// parseSnapshot returns the snapshot in a file's bytes, or else what is wrong
// with them. An error is a problem other than damage.
func parseSnapshot(packed []byte) (snap snapshot, damage string, err error) {
	r, err := zstd.NewReader(bytes.NewReader(packed), zstd.WithDecoderConcurrency(1), zstd.WithDecoderMaxWindow(maxWindow))
	if err != nil {
		return snap, "", err
	}
	defer r.Close()
	line, err := io.ReadAll(r)
	if err != nil {
		return snap, "it does not decompress: " + err.Error(), nil
	}
	if !checksumMatches(bytes.TrimSuffix(line, []byte("\n"))) {
		return snap, "it does not match its checksum", nil
	}
	if err = json.Unmarshal(line, &snap); err != nil {
		err = fmt.Errorf("%s: %w", snapshotName, err)
	}
	return snap, "", cmp.Or(checkVersion(snapshotName, snap.Version), err)
}
