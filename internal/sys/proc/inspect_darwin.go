package proc

import (
	"errors"
	"slices"
	"strconv"
	"strings"
	"time"

	"golang.org/x/sys/unix"
)

// vnodePath and regionPath are vnode_info_path and proc_regionwithpathinfo,
// from <sys/proc_info.h>.
type vnodePath struct {
	_     uint32
	_     uint16
	links uint16
	inode uint64
	_     [136]byte
	path  [1024]byte
}

type regionPath struct {
	protection    uint32
	_             [76]byte
	address, size uint64
	vnodePath
}

// Footprint returns a value that changes when the process loads a file or
// runs another program. It costs much less than [ID.Images], and is empty once
// the process has ended.
func (id ID) Footprint() string {
	const flavorTask = 4
	var task [1]struct {
		virtualSize uint64
		_           [88]byte
	}
	if pidInfo(id.PID, flavorTask, 0, task[:]) == 0 {
		return ""
	}
	return strconv.FormatUint(task[0].virtualSize, 10)
}

// Images returns the files that the process has mapped for execution. The
// system's own libraries come from the dyld cache, and are not among them.
func (id ID) Images() []Image {
	const flavorFileRegion, maxRegions = 22, 10_000 // PROC_PIDREGIONPATHINFO2 skips regions without a file
	var images []Image
	var region [1]regionPath
	for n, next := 0, uint64(0); n < maxRegions && pidInfo(id.PID, flavorFileRegion, next, region[:]) == 1; n++ {
		r := &region[0]
		next = r.address + r.size
		path := unix.ByteSliceToString(r.path[:])
		if r.protection&unix.PROT_EXEC != 0 && !isSystemImage(path) && !slices.ContainsFunc(images, func(i Image) bool { return i.Inode == r.inode }) {
			images = append(images, Image{Path: path, Inode: r.inode, Deleted: r.links == 0})
		}
	}
	return images
}

// isSystemImage reports whether a file changes only with macOS itself, is Rosetta's
// translation of another, or has no path that the kernel knows.
func isSystemImage(path string) bool {
	return path == "" || slices.ContainsFunc([]string{"/usr/lib/", "/usr/libexec/rosetta/", "/System/Library/", "/System/Volumes/Preboot/", "/Library/Apple/", "/private/var/db/oah/"},
		func(dir string) bool { return strings.HasPrefix(path, dir) })
}

// Matches always fails on macOS, where reading another process's memory needs
// an entitlement.
func (ID) Matches(Image, string) (bool, error) { return false, errors.ErrUnsupported }

// Invocation returns how the process was started.
func (id ID) Invocation() Invocation {
	const flavorDirectories = 9
	data, _ := unix.SysctlRaw("kern.procargs2", id.PID)
	args, env := parseProcArgs(data)
	var dirs [2]vnodePath // the working directory and the root
	pidInfo(id.PID, flavorDirectories, 0, dirs[:])
	return Invocation{Args: args, Env: env, Dir: unix.ByteSliceToString(dirs[0].path[:])}
}

// Started returns when the process was forked.
func (id ID) Started() time.Time { return time.UnixMicro(int64(id.Start)) }

// Writes reports false on macOS, which does not count write calls.
func (ID) Writes() (uint64, bool) { return 0, false }

// WritesTo reports false on macOS.
func (ID) WritesTo(string) bool { return false }

func hasTerminal(pid int) bool {
	info, err := kinfo(pid)
	return err == nil && info.Eproc.Tdev != -1
}

// newestPID is not known on macOS.
func newestPID() string { return "" }

// processorTime returns 0, for not known, so that a Family is listed each time.
func processorTime(int) uint64 { return 0 }
