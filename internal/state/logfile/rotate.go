package logfile

import (
	"bufio"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"os"
	"slices"
	"strconv"

	"github.com/toolctl-dev/toolctl"
	"github.com/toolctl-dev/toolctl/internal/sys/files"
)

func rotated(path string, age int) string {
	if age == 0 {
		return path
	}
	return path + "." + strconv.Itoa(age)
}

// shift frees the name path.1, and deletes what would then be beyond keep.
func shift(path string, keep int) error {
	oldest := 0
	for ; ; oldest++ {
		if _, err := os.Lstat(rotated(path, oldest+1)); err != nil {
			break
		}
	}
	for age := oldest; age > 0; age-- {
		var err error
		if age >= keep {
			err = files.Remove(rotated(path, age))
		} else {
			err = os.Rename(rotated(path, age), rotated(path, age+1))
		}
		if err != nil {
			return err
		}
	}
	return nil
}

// Trim rotates a full log that a process has open with O_APPEND, by copying and
// then emptying it. The copy holds at most the last two MaxSize of it. What is
// written in the instant between the two steps is lost. A missing file is fine.
func Trim(path string, limits toolctl.Log) error {
	limits = withDefaults(limits)
	file, err := os.OpenFile(path, os.O_RDWR, 0)
	if errors.Is(err, fs.ErrNotExist) {
		return nil
	} else if err != nil {
		return err
	}
	defer file.Close()
	size, err := file.Seek(0, io.SeekEnd)
	if err != nil || size < limits.MaxSize {
		return err
	}
	err = shift(path, limits.Keep)
	if err != nil || limits.Keep < 0 {
		return errors.Join(err, file.Truncate(0))
	}
	kept, err := files.OpenFile(rotated(path, 1), os.O_WRONLY|os.O_CREATE|os.O_TRUNC, 0o600)
	if err != nil {
		return errors.Join(err, file.Truncate(0))
	}
	// The file is emptied even if the copy fails: a full disk needs that most.
	return errors.Join(copyEnd(kept, file, size, limits.MaxSize), file.Truncate(0), kept.Close())
}

// copyEnd copies the end of src, which may be growing, from the start of a line.
func copyEnd(dst, src *os.File, size, maxSize int64) error {
	var start int64
	if size > 2*maxSize {
		start = size - maxSize
		if cut, err := bufio.NewReader(io.NewSectionReader(src, start, maxSize/2)).ReadSlice('\n'); err == nil {
			start += int64(len(cut))
		}
	}
	if _, err := src.Seek(start, io.SeekStart); err != nil {
		return err
	}
	_, err := io.Copy(dst, io.LimitReader(src, 2*maxSize))
	return err
}

// Files are the open files of one log, oldest first.
type Files []*os.File

// OpenAll opens the files of the log at path for reading, each once and in
// order even while the log rotates. A log that does not exist has none.
func OpenAll(path string) (Files, error) {
	const tries = 100
	for try := 1; ; try++ {
		all, settled, err := openAll(path)
		if err != nil {
			all.Close()
			return nil, fmt.Errorf("read the log: %w", err)
		}
		if settled || try == tries {
			slices.Reverse(all)
			return all, nil
		}
		all.Close()
	}
}

// openAll goes from new to old, as rotation moves files, so it may see a file twice but misses
// none. They are in order if the newest kept its name.
func openAll(path string) (all Files, settled bool, err error) {
	// A rotation that is under way leaves a gap of one name.
	for age, gap := 0, 0; gap < 2; age++ {
		file, err := os.Open(rotated(path, age))
		switch {
		case errors.Is(err, fs.ErrNotExist):
			gap++
		case err != nil:
			return all, false, err
		case all.Index(file) >= 0:
			file.Close()
			gap = 0
		default:
			all, gap = append(all, file), 0
		}
	}
	if len(all) == 0 {
		return nil, true, nil
	}
	named, err := os.Stat(all[0].Name())
	return all, err == nil && is(all[0], named), nil
}

// Index returns the position of the same file on disk as file, or -1.
func (f Files) Index(file *os.File) int {
	info, err := file.Stat()
	if err != nil {
		return -1
	}
	return slices.IndexFunc(f, func(other *os.File) bool { return is(other, info) })
}

func is(file *os.File, info fs.FileInfo) bool {
	own, err := file.Stat()
	return err == nil && os.SameFile(own, info)
}

// Close closes the files.
func (f Files) Close() {
	for _, file := range f {
		file.Close()
	}
}
