// Package textfile reads small text files however an editor saved them.
package textfile

import (
	"encoding/binary"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"os"
	"slices"
	"strings"
	"syscall"
	"unicode/utf16"
	"unicode/utf8"
)

// MaxSize is the size in bytes of the largest file that Read accepts.
const MaxSize = 1 << 20

var (
	errDirectory = errors.New("is a directory; name a file in it")
	errSpecial   = errors.New("is a pipe, socket or device; save the text in a regular file")
	errTooLarge  = errors.New("is larger than 1 MiB; check that it is the right file")
	errBinary    = errors.New("holds a NUL byte, so it is not text; check that it is the right file, and save it as UTF-8")
)

// Read returns the text of a regular file as [Decode] gives it. It never waits
// for a writer. Errors are of type [*fs.PathError].
func Read(path string) (string, error) {
	// Looking first avoids the side effects of opening a device, and O_NONBLOCK
	// covers a pipe that takes the file's place in between.
	info, err := os.Stat(path)
	if err != nil {
		return "", err
	}
	fail := func(err error) (string, error) { return "", &fs.PathError{Op: "read", Path: path, Err: err} }
	switch {
	case info.IsDir():
		return fail(errDirectory)
	case !info.Mode().IsRegular():
		return fail(errSpecial)
	}
	file, err := os.OpenFile(path, os.O_RDONLY|syscall.O_NONBLOCK|syscall.O_NOCTTY, 0)
	if err != nil {
		return "", err
	}
	defer file.Close()
	data, err := io.ReadAll(io.LimitReader(file, MaxSize+1))
	if err != nil {
		return "", err
	} else if len(data) > MaxSize {
		return fail(errTooLarge)
	}
	text, err := Decode(data)
	if err != nil {
		return fail(err)
	}
	return text, nil
}

// Decode turns UTF-8, UTF-16 or UTF-32 into text with no byte-order mark and
// with "\n" between its lines. Bytes of a legacy code page stay as they are:
// they do no harm in a comment, so the parser is the one to refuse them.
func Decode(data []byte) (string, error) {
	text, err := toUTF8(data)
	if err != nil {
		return "", err
	}
	if strings.ContainsRune(text, 0) {
		return "", errBinary
	}
	text = strings.TrimRight(text, "\x1a") // the DOS end-of-file mark
	if strings.ContainsRune(text, '\r') {
		text = strings.NewReplacer("\r\r\n", "\n", "\r\n", "\n", "\r", "\n").Replace(text)
	}
	// Files that were joined with cat have a mark at the start of a later line.
	return strings.ReplaceAll(strings.TrimLeft(text, "\ufeff"), "\n\ufeff", "\n"), nil
}

func toUTF8(data []byte) (string, error) {
	head := string(data[:min(len(data), 4)])
	switch {
	case head == "\xff\xfe\x00\x00":
		return fromUTF32(data, binary.LittleEndian)
	case head == "\x00\x00\xfe\xff":
		return fromUTF32(data, binary.BigEndian)
	// Without a mark, the ASCII character that these files start with shows the order.
	case strings.HasPrefix(head, "\xff\xfe"), len(head) > 1 && head[0] != 0 && head[1] == 0:
		return fromUTF16(data, binary.LittleEndian)
	case strings.HasPrefix(head, "\xfe\xff"), len(head) > 1 && head[0] == 0 && head[1] != 0:
		return fromUTF16(data, binary.BigEndian)
	}
	return string(data), nil
}

func fromUTF16(data []byte, order binary.ByteOrder) (string, error) {
	if len(data)%2 != 0 {
		return "", damaged("UTF-16")
	}
	units := make([]uint16, len(data)/2)
	for i := range units {
		units[i] = order.Uint16(data[2*i:])
	}
	text := utf16.Decode(units)
	if !slices.Equal(utf16.Encode(text), units) { // half of a surrogate pair
		return "", damaged("UTF-16")
	}
	return string(text), nil
}

func fromUTF32(data []byte, order binary.ByteOrder) (string, error) {
	var text []byte
	for ; len(data) > 0; data = data[4:] {
		if len(data) < 4 || !utf8.ValidRune(rune(order.Uint32(data))) {
			return "", damaged("UTF-32")
		}
		text = utf8.AppendRune(text, rune(order.Uint32(data)))
	}
	return string(text), nil
}

func damaged(encoding string) error {
	return fmt.Errorf("starts as %s but is not valid; save it again as UTF-8", encoding)
}
