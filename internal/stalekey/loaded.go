package stalekey

import (
	"debug/elf"
	"io/fs"
	"maps"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"time"

	"github.com/toolctl-dev/toolctl/internal/stalekey/stamp"
	"github.com/toolctl-dev/toolctl/internal/sys/files"
	"github.com/toolctl-dev/toolctl/internal/sys/proc"
)

// maxProcesses bounds how many of a daemon's processes are examined.
const maxProcesses = 512

// process is what one of the daemon's processes has loaded. It counts only
// while the process lives: one that has ended runs no old code.
type process struct {
	footprint string
	// images are by inode. One that does not count is nil.
	images map[uint64]*image
	// args are those that code was read for. The code is nil unless it is an interpreter.
	args []string
	code *code
}

// image is a loaded file.
type image struct {
	proc.Image
	// path is the name under which a new process would load it.
	path string
	// loaded is the file's stamp, or zero if it was replaced before it was seen.
	loaded stamp.Stamp
	// checked is the stamp at path for which differs holds.
	checked stamp.Stamp
	differs bool
}

// sample brings the list of processes up to date. Unless forced, it reads the
// mappings only of those whose footprint has changed.
func (t *Tracker) sample(force bool) {
	members, active := t.family.Members()
	if !active && !force && !t.unsampled && len(t.declared.built) == 0 {
		return
	}
	t.unsampled = false
	processes := make(map[proc.ID]*process, len(members))
	names := map[string]string{}
	for _, id := range members[:min(len(members), maxProcesses)] {
		footprint := id.Footprint()
		if footprint == "" {
			continue
		}
		p := t.processes[id]
		if p == nil {
			p = &process{}
		}
		if processes[id] = p; force || footprint != p.footprint {
			p.footprint = footprint
			invocation := id.Invocation()
			t.sampleImages(id, p, invocation, names)
			t.sampleCode(id, p, invocation, processes)
		}
	}
	t.processes = processes
	t.followBuild()
}

// sampleImages notes the files that a process has loaded since the last look.
// The names map saves looking up one library's name for each process.
func (t *Tracker) sampleImages(id proc.ID, p *process, invocation proc.Invocation, names map[string]string) {
	images := map[uint64]*image{}
	for _, loaded := range id.Images() {
		known, ok := p.images[loaded.Inode]
		if ok && known != nil {
			known.Image = loaded
		} else if !ok && !t.inKeyIDs[loaded.Inode] && !t.inStore(loaded.Path) {
			if _, ok := names[loaded.Path]; !ok {
				names[loaded.Path] = loadName(loaded.Path)
			}
			known = t.newImage(loaded, names[loaded.Path], invocation, id.Started())
		}
		images[loaded.Inode] = known
	}
	p.images = images
}

// newImage returns nil for a file that does not count.
func (t *Tracker) newImage(loaded proc.Image, name string, invocation proc.Invocation, started time.Time) *image {
	st, _ := stamp.Of(loaded.Path) // it may be deleted
	if name == "" || t.isTemporary(loaded, st) {
		return nil
	}
	img := &image{Image: loaded, path: loaded.Path}
	if !loaded.Deleted {
		img.loaded, img.checked = st, st
		if t.sums[st] == "" {
			t.unhashed[st] = loaded.Path
		}
	}
	// An upgrade may point a link at a new file, and leave the old one as it is.
	for _, link := range []string{name, invokedAs(invocation, loaded.Path)} {
		now, err := stamp.Of(link)
		info, _ := os.Lstat(link) // if it fails, so has the stat
		if err == nil && (now == st || info != nil && stamp.From(info).ChangedAfter(started)) && link != loaded.Path {
			img.path = link
		}
	}
	return img
}

// invokedAs returns the path by which a process was run, if that may be the file.
func invokedAs(invocation proc.Invocation, file string) string {
	if len(invocation.Args) == 0 || !strings.Contains(invocation.Args[0], "/") {
		return ""
	}
	path := joinPath(invocation.Dir, invocation.Args[0])
	if files.Resolve(path) != file && !strings.HasPrefix(filepath.Base(file), filepath.Base(path)+".") {
		return ""
	}
	return path
}

// loadName returns the path that a library is probably loaded by, or "" if the
// file holds data, as the code cache of a JIT compiler does.
func loadName(path string) string {
	dir := filepath.Dir(path)
	f, _, err := openRegular(path)
	if err != nil {
		if name, version, ok := strings.Cut(filepath.Base(path), ".so."); ok { // an upgrade has deleted it
			major, _, _ := strings.Cut(version, ".")
			return filepath.Join(dir, name+".so."+major)
		}
		return path
	}
	defer f.Close()
	var magic [4]byte
	_, _ = f.ReadAt(magic[:], 0) // an unreadable file does not count
	if !slices.Contains([]string{elf.ELFMAG, "\xcf\xfa\xed\xfe", "\xca\xfe\xba\xbe"}, string(magic[:])) {
		return ""
	}
	if file, err := elf.NewFile(f); err == nil {
		if names, _ := file.DynString(elf.DT_SONAME); len(names) == 1 { // most executables have none
			return filepath.Join(dir, filepath.Base(names[0]))
		}
	}
	return linkTo(path)
}

// linkTo returns a link beside a library that leads to it, or else its path.
func linkTo(path string) string {
	const maxEntries = 256
	if name := filepath.Base(path); !strings.Contains(name, ".so") && !strings.HasSuffix(name, ".dylib") {
		return path
	}
	dir, err := os.Open(filepath.Dir(path))
	if err != nil {
		return path
	}
	defer dir.Close()
	entries, _ := dir.ReadDir(maxEntries) // fewer will do
	for _, entry := range entries {
		if link := filepath.Join(dir.Name(), entry.Name()); entry.Type() == fs.ModeSymlink && files.Resolve(link) == path {
			return link
		}
	}
	return path
}

// isTemporary reports whether a file was made for this launch alone, as go run
// and programs that unpack their libraries do.
func (t *Tracker) isTemporary(loaded proc.Image, st stamp.Stamp) bool {
	path := loaded.Path
	under := func(dir string) bool {
		return dir != "" && dir != "/" && Pattern{Base: files.Resolve(dir)}.Matches(path)
	}
	switch {
	case strings.HasPrefix(path, "/memfd:") || strings.Contains(path, "/go-build"):
		return true
	case loaded.Deleted || !st.ChangedAfter(t.launched): // the stamp of a deleted one is its replacement's
		return false
	}
	return slices.ContainsFunc([]string{"/tmp", "/var/tmp", "/var/folders", "/dev/shm", "/run", t.in.Env["TMPDIR"]}, under) &&
		!under(t.in.Spec.Dir) && !under(t.in.Spec.Project)
}

// hashLoaded hashes the files that were seen, so that a later write to one of
// them can be told from a touch. It holds no lock while it reads.
func (t *Tracker) hashLoaded(h *hasher) {
	t.mu.Lock()
	unhashed := maps.Clone(t.unhashed)
	clear(t.unhashed)
	t.mu.Unlock()
	for st, path := range unhashed {
		file, err := h.cachedFile(path)
		if now, _ := stamp.Of(path); err == nil && now == st {
			t.mu.Lock()
			t.sums[st] = file.Sum
			t.mu.Unlock()
		}
	}
	h.cache.trim()
	h.buf, h.cache.wrote = nil, false
}

// compareImages reports each loaded file that has changed, and with all the others too.
func (t *Tracker) compareImages(all bool, report func(path string, f finding)) {
	stamps := map[string]stamp.Stamp{}
	for id, p := range t.processes {
		for _, img := range p.images {
			if img == nil {
				continue
			}
			now, ok := stamps[img.path]
			if !ok {
				now, _ = stamp.Of(img.path)
				stamps[img.path] = now
			}
			if !now.IsFile() {
				continue // a new process could not load it either
			}
			f := finding{noun: nounLoaded, sum: NotHashed}
			if now != img.checked {
				if img.differs, f.err = t.differs(id, img, now); f.err == nil && now.Settled(time.Now()) {
					img.checked = now
				} else {
					img.checked = stamp.Stamp{}
				}
			}
			if img.differs {
				f.change = "changed"
				f.sum, _ = t.sumOf(img.path) // that it differs is known
			}
			if all || img.differs || f.err != nil {
				report(img.path, f)
			}
		}
	}
}

// differs compares an image with the file that is now at its path.
func (t *Tracker) differs(id proc.ID, img *image, now stamp.Stamp) (bool, error) {
	if loaded := t.sums[img.loaded]; loaded != "" {
		sum, err := t.sumOf(img.path)
		return err == nil && sum != loaded, err
	}
	if now.Inode == img.loaded.Inode && now.Dev == img.loaded.Dev {
		// The process sees a write in place as well, so its memory shows nothing.
		return now.Size != img.loaded.Size || now.Mtime != img.loaded.Mtime, nil
	}
	same, err := id.Matches(img.Image, img.path)
	return !same && (err == nil || id.Alive()), nil // if that cannot be told, it counts as another file
}
