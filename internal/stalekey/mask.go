package stalekey

import (
	"debug/elf"
	"debug/macho"
	"io"
	"slices"
)

// span is a range of bytes in a file.
type span struct{ offset, size int64 }

// derivedSpans returns the parts of an executable that a linker computes from
// all the rest. They change with the store paths in it, and so must not count.
func derivedSpans(f io.ReaderAt) (spans []span) {
	defer func() {
		if recover() != nil { // the parsers may panic on a malformed file, which then counts whole
			spans = nil
		}
	}()
	var magic [4]byte
	_, _ = f.ReadAt(magic[:], 0) // a real error shows when the file is hashed
	switch string(magic[:]) {
	case elf.ELFMAG:
		return elfSpans(f)
	case "\xcf\xfa\xed\xfe":
		if file, err := macho.NewFile(f); err == nil {
			return machoSpans(file, 0)
		}
	case "\xca\xfe\xba\xbe":
		if fat, err := macho.NewFatFile(f); err == nil {
			for _, arch := range fat.Arches {
				spans = append(spans, machoSpans(arch.File, int64(arch.Offset))...)
			}
		}
	}
	return spans
}

func elfSpans(f io.ReaderAt) (spans []span) {
	file, err := elf.NewFile(f)
	if err != nil {
		return nil
	}
	for _, s := range file.Sections {
		if slices.Contains([]string{".note.gnu.build-id", ".note.go.buildid", ".gnu_debuglink"}, s.Name) && s.Type != elf.SHT_NOBITS {
			spans = append(spans, span{int64(s.Offset), int64(s.FileSize)})
		}
	}
	return spans
}

func machoSpans(file *macho.File, base int64) (spans []span) {
	const headerSize, commandUUID, commandSignature = 32, 0x1b, 0x1d
	if file.Magic != macho.Magic64 {
		return nil
	}
	offset := base + headerSize
	for _, load := range file.Loads {
		raw, order := load.Raw(), file.ByteOrder
		switch order.Uint32(raw) {
		case commandUUID:
			spans = append(spans, span{offset + 8, 16})
		case commandSignature:
			spans = append(spans, span{base + int64(order.Uint32(raw[8:])), int64(order.Uint32(raw[12:]))})
		}
		offset += int64(len(raw))
	}
	return spans
}

// maskedFile reads as zeros within its spans.
type maskedFile struct {
	file  io.ReaderAt
	spans []span
}

func (m maskedFile) ReadAt(p []byte, offset int64) (int, error) {
	n, err := m.file.ReadAt(p, offset)
	for _, s := range m.spans {
		if from, to := max(s.offset-offset, 0), min(s.offset+s.size-offset, int64(n)); from < to {
			clear(p[from:to])
		}
	}
	return n, err
}
