package logfile

import (
	"bytes"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"os"
	"os/exec"
	"path/filepath"
	"runtime"
	"strings"
	"testing"

	"github.com/toolctl-dev/toolctl"
)

func must(t testing.TB, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func write(t *testing.T, w io.Writer, output string) {
	t.Helper()
	_, err := io.WriteString(w, output)
	must(t, err)
}

func open(t testing.TB, limits toolctl.Log) (*Writer, string) {
	t.Helper()
	path := filepath.Join(t.TempDir(), "state", "log")
	w, err := Open(path, limits)
	must(t, err)
	t.Cleanup(func() { w.Close() })
	return w, path
}

// contents returns the text of each file of the log, oldest first.
func contents(t testing.TB, path string) []string {
	t.Helper()
	all, err := OpenAll(path)
	must(t, err)
	defer all.Close()
	var texts []string
	for _, file := range all {
		data, err := io.ReadAll(file)
		must(t, err)
		texts = append(texts, string(data))
	}
	return texts
}

func numbered(count int) string {
	var b strings.Builder
	for i := range count {
		fmt.Fprintf(&b, "line %d\n", i)
	}
	return b.String()
}

func TestRotationKeepsWholeLinesWithinTheCap(t *testing.T) {
	output := numbered(2500) // over twenty times the cap
	for _, chunk := range []int{1, 7, 333, 1000, len(output)} {
		w, path := open(t, toolctl.Log{MaxSize: 1000})
		for rest := output; rest != ""; rest = rest[min(chunk, len(rest)):] {
			write(t, w, rest[:min(chunk, len(rest))])
		}
		files := contents(t, path)
		if len(files) != 4 || !strings.HasSuffix(output, strings.Join(files, "")) {
			t.Fatalf("chunks of %d: the files are not four that end the output: %q", chunk, files)
		}
		for _, file := range files[:3] {
			if len(file) < 700 || len(file) > 1000 || !strings.HasPrefix(file, "line ") || !strings.HasSuffix(file, "\n") {
				t.Errorf("chunks of %d: a rotated file has %d bytes: %q", chunk, len(file), file)
			}
		}
	}
}

func FuzzWriter(f *testing.F) {
	f.Add([]byte("one\ntwo\n\nthree"), uint8(4), uint8(2))
	f.Add([]byte("\x00\xff\x1b[2J\r\r\n\xfe"), uint8(0), uint8(9))
	f.Fuzz(func(t *testing.T, output []byte, size, chunk uint8) {
		output = output[:min(len(output), 200)]
		w, path := open(t, toolctl.Log{MaxSize: int64(size) + 1, Keep: 1000})
		for rest := bytes.NewBuffer(output); rest.Len() > 0; {
			write(t, w, string(rest.Next(int(chunk)+1)))
		}
		files := contents(t, path)
		if got := strings.Join(files, ""); got != string(output) {
			t.Errorf("the log holds %q, want %q", got, output)
		}
		for _, file := range files {
			if len(file) > int(size)+1 {
				t.Errorf("a file has %d bytes, over the cap of %d", len(file), int(size)+1)
			}
		}
	})
}

func TestOneHugeLineIsBounded(t *testing.T) {
	const maxSize = 1 << 20
	w, path := open(t, toolctl.Log{MaxSize: maxSize, Keep: 2})
	r, program, err := os.Pipe()
	must(t, err)
	defer r.Close()
	block := bytes.Repeat([]byte{0xff}, 1e5)
	var before, after runtime.MemStats
	runtime.ReadMemStats(&before)
	go func() {
		defer program.Close()
		for range 200 {
			_, _ = program.Write(block)
		}
	}()
	w.Pump(r, nil)
	lines := Since(path, "a", 5)
	runtime.ReadMemStats(&after)
	if used := after.TotalAlloc - before.TotalAlloc; used > 2<<20 {
		t.Errorf("allocated %d bytes", used)
	}
	if len(lines) != 1 || len(lines[0]) > maxLine+3 {
		t.Errorf("Since gave %d lines, want a short one", len(lines))
	}
	if kept := len(strings.Join(contents(t, path), "")); kept < 2*maxSize || kept > 3*maxSize {
		t.Errorf("%d bytes are on disk", kept)
	}
}

func TestLoweredKeepRemovesOldFiles(t *testing.T) {
	for keep, want := range map[int]int{-1: 1, 1: 2} {
		w, path := open(t, toolctl.Log{MaxSize: 100, Keep: 5})
		write(t, w, numbered(200))
		w, err := Open(path, toolctl.Log{MaxSize: 100, Keep: keep})
		must(t, err)
		write(t, w, numbered(20))
		must(t, w.Close())
		if entries, _ := os.ReadDir(filepath.Dir(path)); len(entries) != want {
			t.Errorf("keep %d left %v", keep, entries)
		}
	}
}

func TestDeletedLogComesBack(t *testing.T) {
	w, path := open(t, toolctl.Log{})
	must(t, os.Remove(path))
	write(t, w, "one\n")
	if got := contents(t, path); len(got) != 1 || got[0] != "one\n" {
		t.Errorf("after the file was deleted: %q", got)
	}
	must(t, os.RemoveAll(filepath.Dir(path)))
	write(t, w, "dropped\n")
	must(t, w.Reopen())
	write(t, w, "two\n")
	if got := contents(t, path); len(got) != 1 || got[0] != "two\n" {
		t.Errorf("after the directory was deleted: %q", got)
	}
	if info, err := os.Stat(path); err != nil || info.Mode() != 0o600 {
		t.Errorf("the log is not private: %v, %v", info, err)
	}
	must(t, w.Close())
	if _, err := io.WriteString(w, "late"); !errors.Is(err, fs.ErrClosed) {
		t.Errorf("write after Close: %v", err)
	}
}

func TestRefusedWritesNeverBlockTheProgram(t *testing.T) {
	w, path := open(t, toolctl.Log{})
	refusing, err := os.OpenFile("/dev/full", os.O_WRONLY, 0)
	if err != nil { // macOS has none, and a read-only file refuses too
		refusing, err = os.Open(path)
	}
	must(t, err)
	w.replace(refusing)
	r, program, err := os.Pipe()
	must(t, err)
	defer r.Close()
	output := numbered(50_000)
	go func() {
		defer program.Close()
		_, _ = io.WriteString(program, output)
	}()
	var tee strings.Builder
	w.Pump(r, &tee)
	if tee.String() != output {
		t.Errorf("read %d of %d bytes", tee.Len(), len(output))
	}
	if n, err := io.WriteString(w, "more\n"); n != 5 || err != nil {
		t.Errorf("Write = %d, %v", n, err)
	}
}

func TestTrim(t *testing.T) {
	path := filepath.Join(t.TempDir(), "log")
	limits := toolctl.Log{MaxSize: 1000, Keep: 2}
	must(t, Trim(path, limits))
	program, err := openAppend(path)
	must(t, err)
	defer program.Close()
	for _, lines := range []int{5, 150, 5000, 1} {
		write(t, program, numbered(lines))
		must(t, Trim(path, limits))
	}
	got := contents(t, path)
	if len(got) != 3 || got[0] != numbered(5)+numbered(150) || got[2] != numbered(1) {
		t.Fatalf("the files are %q", got)
	}
	if len(got[1]) > 1000 || !strings.HasPrefix(got[1], "line ") || !strings.HasSuffix(got[1], "line 4999\n") {
		t.Errorf("of a flood it kept %q", got[1])
	}
}

// BenchmarkPump sends a program's output to a file, through Pump and through cat.
func BenchmarkPump(b *testing.B) {
	const size = 64 << 20
	source := filepath.Join(b.TempDir(), "output")
	must(b, os.WriteFile(source, bytes.Repeat([]byte(strings.Repeat("x", 63)+"\n"), size/64), 0o600))
	run := func(name string, consume func(b *testing.B, pipe *os.File, path string)) {
		b.Run(name, func(b *testing.B) {
			b.SetBytes(size)
			for b.Loop() {
				r, w, err := os.Pipe()
				must(b, err)
				program := exec.Command("cat", source)
				program.Stdout = w
				must(b, program.Start())
				w.Close()
				dir := b.TempDir()
				consume(b, r, filepath.Join(dir, "log"))
				must(b, errors.Join(program.Wait(), r.Close(), os.RemoveAll(dir)))
			}
		})
	}
	run("toolctl", func(b *testing.B, pipe *os.File, path string) {
		w, err := Open(path, toolctl.Log{})
		must(b, err)
		w.Pump(pipe, nil)
		must(b, w.Close())
	})
	run("cat", func(b *testing.B, pipe *os.File, path string) {
		file, err := openAppend(path)
		must(b, err)
		cat := exec.Command("cat")
		cat.Stdin, cat.Stdout = pipe, file
		must(b, errors.Join(cat.Run(), file.Close()))
	})
}
