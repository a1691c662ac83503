package proc

import (
	"bytes"
	"errors"
	"io"
	"os"
	"slices"
	"strconv"
	"strings"
	"time"

	"golang.org/x/sys/unix"

	"github.com/toolctl-dev/toolctl/internal/sys/platform"
)

// Footprint returns a value that changes when the process loads a file or
// runs another program. It costs much less than [ID.Images], and is empty once
// the process has ended.
func (id ID) Footprint() string {
	line, _ := readProc(procPath(id.PID, "statm"))
	fields := strings.Fields(line)
	if len(fields) < 4 || fields[0] == "0" {
		return ""
	}
	return fields[0] + " " + fields[3] // the sizes of its address space and of its code
}

// Images returns the files that the process has mapped for execution.
func (id ID) Images() []Image {
	maps, _ := os.ReadFile(procPath(id.PID, "maps")) // it has ended, or hides them
	return parseMaps(string(maps))
}

func parseMaps(maps string) []Image {
	var images []Image
	executable := map[uint64]bool{}
	for line := range strings.Lines(maps) {
		// address range, permissions, offset, device, inode, path
		slash := strings.IndexByte(line, '/')
		fields := strings.Fields(line[:max(slash, 0)])
		if len(fields) != 5 {
			continue
		}
		inode, _ := strconv.ParseUint(fields[4], 10, 64)
		path, deleted := strings.CutSuffix(strings.TrimSuffix(line[slash:], "\n"), " (deleted)")
		path = strings.ReplaceAll(path, `\012`, "\n")
		if n := len(images); n == 0 || images[n-1].Inode != inode || images[n-1].Path != path {
			images = append(images, Image{Path: path, Inode: inode, Deleted: deleted})
		}
		image := &images[len(images)-1]
		isCode := strings.Contains(fields[1], "x")
		// Read-only data after the code may have been relocated. The start of
		// the file has not, and holds the build ID.
		from, to, _ := strings.Cut(fields[0], "-")
		if offset := parseHex(fields[2]); strings.HasPrefix(fields[1], "r-") && (isCode || offset == 0) {
			image.readOnly = append(image.readOnly, segment{parseHex(from), offset, parseHex(to) - parseHex(from)})
		}
		executable[inode] = executable[inode] || isCode
	}
	return slices.DeleteFunc(images, func(i Image) bool { return !executable[i.Inode] })
}

func parseHex(s string) int64 {
	n, _ := strconv.ParseInt(s, 16, 64)
	return n
}

// Matches reports whether the file at path has the contents of an image, whose
// own file may be gone. Where the kernel does not offer that file, the image's
// headers and code are read from the memory of the process.
func (id ID) Matches(image Image, path string) (bool, error) {
	file, err := os.OpenFile(path, os.O_RDONLY|unix.O_NONBLOCK, 0)
	if err != nil {
		return false, err
	}
	defer file.Close()
	if len(image.readOnly) == 0 {
		return false, errors.ErrUnsupported
	}
	first := image.readOnly[0]
	mapping := "map_files/" + strconv.FormatInt(first.address, 16) + "-" + strconv.FormatInt(first.address+first.size, 16)
	for _, name := range []string{"exe", mapping} {
		var st unix.Stat_t
		if unix.Stat(procPath(id.PID, name), &st) != nil || st.Ino != image.Inode {
			continue
		}
		if original, err := os.Open(procPath(id.PID, name)); err == nil {
			defer original.Close()
			return equalStreams(original, file)
		}
	}
	memory, err := os.Open(procPath(id.PID, "mem"))
	if err != nil {
		return false, err
	}
	defer memory.Close()
	info, err := file.Stat()
	if err != nil {
		return false, err
	}
	for _, s := range image.readOnly {
		size := min(s.size, info.Size()-s.offset) // a mapping is rounded up to whole pages
		if size <= 0 {
			return false, nil
		}
		if same, err := equalStreams(io.NewSectionReader(memory, s.address, size), io.NewSectionReader(file, s.offset, size)); !same {
			return false, err
		}
	}
	return true, nil
}

func equalStreams(a, b io.Reader) (bool, error) {
	var chunks [2]bytes.Buffer
	for {
		for i, r := range []io.Reader{a, b} {
			chunks[i].Reset()
			if _, err := chunks[i].ReadFrom(io.LimitReader(r, 64<<10)); err != nil {
				return false, err
			}
		}
		if same := bytes.Equal(chunks[0].Bytes(), chunks[1].Bytes()); !same || chunks[0].Len() == 0 {
			return same, nil
		}
	}
}

// Invocation returns how the process was started.
func (id ID) Invocation() Invocation {
	args, _ := os.ReadFile(procPath(id.PID, "cmdline"))
	dir, _ := os.Readlink(procPath(id.PID, "cwd"))
	return Invocation{Args: strings.Split(strings.TrimRight(string(args), "\x00"), "\x00"), Env: readEnviron(id.PID), Dir: dir}
}

// Started returns when the process was forked, at most 10 ms too early.
func (id ID) Started() time.Time {
	const tick = 10 * time.Millisecond
	now := time.Now()
	var uptime unix.Timespec
	_ = unix.ClockGettime(unix.CLOCK_BOOTTIME, &uptime) // every supported kernel has it
	return now.Add(time.Duration(id.Start)*tick - time.Duration(uptime.Nano()))
}

// Writes returns how many write calls the process and its ended children have made.
func (id ID) Writes() (uint64, bool) {
	if platform.MacOS {
		return 0, false
	}
	counters, _ := readProc(procPath(id.PID, "io"))
	_, rest, _ := strings.Cut(counters, "syscw: ")
	rest, _, _ = strings.Cut(rest, "\n")
	n, err := strconv.ParseUint(rest, 10, 64)
	return n, err == nil
}

// WritesTo reports whether the process has a file open for writing.
func (id ID) WritesTo(path string) bool {
	want, err := os.Stat(path)
	fds, _ := numberedEntries(procPath(id.PID, "fd"))
	return err == nil && !platform.MacOS && slices.ContainsFunc(fds, func(fd int) bool {
		link := procPath(id.PID, "fd/"+strconv.Itoa(fd))
		mode, err := os.Lstat(link) // the link's permissions are the descriptor's mode
		if err != nil || mode.Mode()&0o200 == 0 {
			return false
		}
		got, err := os.Stat(link)
		return err == nil && os.SameFile(got, want)
	})
}

func hasTerminal(pid int) bool {
	line, _ := readProc(procPath(pid, "stat"))
	fields := strings.Fields(line[strings.LastIndexByte(line, ')')+1:])
	return len(fields) > 4 && fields[4] != "0" // tty_nr
}

// newestPID returns the pid that was given out last.
func newestPID() string {
	line, _ := readProc("/proc/loadavg")
	pid := line[strings.LastIndexByte(line, ' ')+1:]
	if pid == "0\n" { // a sandbox does not count them
		return ""
	}
	return pid
}
