package textfile

import (
	"encoding/binary"
	"errors"
	"io/fs"
	"os"
	"path/filepath"
	"strings"
	"syscall"
	"testing"
	"unicode/utf16"
)

func inUTF16(text string, order binary.AppendByteOrder) (data []byte) {
	for _, unit := range utf16.Encode([]rune(text)) {
		data = order.AppendUint16(data, unit)
	}
	return data
}

func inUTF32(text string, order binary.AppendByteOrder) (data []byte) {
	for _, r := range text {
		data = order.AppendUint32(data, uint32(r))
	}
	return data
}

func TestDecode(t *testing.T) {
	const want = "a=café\nb=🌍\n"
	for name, data := range map[string][]byte{
		"plain":              []byte(want),
		"mark":               []byte("\ufeff" + want),
		"two marks":          []byte("\ufeff\ufeff" + want),
		"joined files":       []byte("\ufeffa=café\r\n\ufeffb=🌍\r\n"),
		"CR":                 []byte("a=café\rb=🌍\r"),
		"CRLF twice":         []byte("a=café\r\r\nb=🌍\r\r\n"),
		"end-of-file mark":   []byte(want + "\x1a"),
		"UTF-16LE":           inUTF16("\ufeff"+want, binary.LittleEndian),
		"UTF-16BE":           inUTF16("\ufeff"+want, binary.BigEndian),
		"UTF-16LE, unmarked": inUTF16(want, binary.LittleEndian),
		"UTF-16BE, unmarked": inUTF16(want, binary.BigEndian),
		"UTF-32LE":           inUTF32("\ufeff"+want, binary.LittleEndian),
		"UTF-32BE":           inUTF32("\ufeff"+want, binary.BigEndian),
	} {
		if got, err := Decode(data); got != want || err != nil {
			t.Errorf("%s: got %q, %v", name, got, err)
		}
	}
}

func TestDecodeRefusesDamage(t *testing.T) {
	for data, want := range map[string]string{
		"\xff\xfea\x00b":                   "UTF-16",
		"\xff\xfe\x3c\xd8":                 "UTF-16",
		"\xff\xfe\x3c\xd8a\x00":            "UTF-16",
		"\xff\xfe\x00\x00a":                "UTF-32",
		"\xff\xfe\x00\x00\xff\xff\xff\xff": "UTF-32",
		"\x7fELF\x02\x00":                  "NUL",
	} {
		if _, err := Decode([]byte(data)); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("%q: got %v, want an error about %s", data, err, want)
		}
	}
}

func TestReadTakesOnlySmallRegularFiles(t *testing.T) {
	dir := t.TempDir()
	fifo, full, over := filepath.Join(dir, "fifo"), filepath.Join(dir, "full"), filepath.Join(dir, "over")
	content := strings.Repeat("#", MaxSize)
	if err := errors.Join(syscall.Mkfifo(fifo, 0o600), os.WriteFile(full, []byte(content), 0o600), os.WriteFile(over, []byte(content+"#"), 0o600)); err != nil {
		t.Fatal(err)
	}
	for path, want := range map[string]error{
		full: nil, over: errTooLarge, fifo: errSpecial, os.DevNull: errSpecial, dir: errDirectory, dir + "/absent": fs.ErrNotExist,
	} {
		if text, err := Read(path); !errors.Is(err, want) || err == nil && text != content {
			t.Errorf("%s: got %d bytes and %v, want %v", path, len(text), err, want)
		}
	}
}

func FuzzDecode(f *testing.F) {
	for _, seed := range []string{"a\r\nb", "\xff\xfea\x00", "\xfe\xff\xd8\x3c\xdf\x0d", "\x00\x00\xfe\xff\x00\x00\x00a"} {
		f.Add([]byte(seed))
	}
	f.Fuzz(func(t *testing.T, data []byte) {
		if text, _ := Decode(data); strings.ContainsAny(text, "\r\x00") || strings.HasPrefix(text, "\ufeff") {
			t.Errorf("got %q", text)
		}
	})
}
