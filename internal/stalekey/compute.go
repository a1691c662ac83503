package stalekey

import (
	"cmp"
	"context"
	"errors"
	"maps"
	"os"
	"path/filepath"
	"slices"

	"github.com/toolctl-dev/toolctl"
)

// Input is what a launch would use.
type Input struct {
	// Spec has its defaults filled in.
	Spec toolctl.Spec
	// Env is the declared environment: Spec.EnvFiles, then Spec.Env.
	Env map[string]string
	// Path is the captured PATH. A PATH in Env takes its place.
	Path string
	// Cache is a private directory for hashes, which concurrent processes may
	// share. Empty means none.
	Cache string
	// StoreDir is the Nix store. Empty selects [StoreDir].
	StoreDir string
}

// Compute returns the key of a launch. It never fails: a part that cannot be
// read, or that ctx cancels, records its error.
func Compute(ctx context.Context, in Input) Key {
	h := newHasher(ctx, cmp.Or(in.StoreDir, StoreDir()), in.Cache)
	defer h.cache.trim()
	spec := in.Spec
	h.ignore, h.skipScratch = NewPatterns(spec.Ignore), spec.OnStale == toolctl.StaleAtOnce

	found := programs{hasher: h, dir: spec.Dir, path: in.Path, entry: spec.Key.Entry, locateOnly: spec.Key.Value != ""}
	if path, declared := in.expandedEnv()["PATH"]; declared {
		found.path = path
	}
	found.command("program", spec.Command, 0)

	key := Key{Version: formatVersion, Revision: revision, Parts: found.parts}
	if spec.Key.Value != "" {
		key.Parts = []Part{{Kind: KindSupplied, Sum: sumOf(spec.Key.Value)}}
	}
	key.Parts = append(key.Parts, h.arguments(spec, found.words)...)
	key.Parts = append(key.Parts, h.variables(in.Env)...)
	key.Parts = append(key.Parts, h.settings(spec)...)
	var watched Part
	if watched, key.Watched = h.watch(spec.Watch); watched.Kind != "" {
		key.Parts = append(key.Parts, watched)
	}
	if spec.Task != nil && len(spec.Watch) > 0 {
		key.addImports(Track(ctx, in, key, nil).Report(true))
	}
	key.Sum = sumOfParts(key.Parts)
	key.Roots = slices.Sorted(maps.Keys(h.roots))
	return key
}

// addImports adds a task's modules and scripts, since no process stays to track
// them. Installed packages are left out: a task may install them.
func (k *Key) addImports(r Report) {
	var members []Member
	for _, path := range slices.Sorted(maps.Keys(r.Files)) {
		if isRegular(path) {
			k.Imports, members = append(k.Imports, path), append(members, Member{Name: path, Sum: r.Files[path]})
		}
	}
	if len(members) > 0 {
		k.Parts = append(k.Parts, Part{Kind: KindSetting, Name: "imports", Sum: sumOfMembers(members)})
	}
}

// Program returns the key of one program, with its interpreter if it is a
// script, or of one store path. With entry, only the file itself and what it
// names count within its own package.
func Program(ctx context.Context, path string, entry bool) (string, error) {
	path, err := filepath.Abs(path)
	if err != nil {
		return "", err
	}
	h := newHasher(ctx, StoreDir(), "")
	found := programs{hasher: h, dir: filepath.Dir(path), path: os.Getenv("PATH"), entry: entry}
	found.executable("program", path, 0)
	for _, p := range found.parts {
		if p.Error != "" {
			return "", errors.New(p.unreadable())
		}
	}
	return Key{Parts: found.parts}.asOf(revision).Sum, nil
}

// hasher holds the state of one computation.
type hasher struct {
	ctx    context.Context
	store  store
	cache  *cache
	buf    []byte
	ignore Patterns
	// skipScratch leaves editors' and tools' own files out of watched directories.
	skipScratch bool

	nodes map[string]node   // by store path
	names map[string]string // the store path that a candidate begins with, or ""
	roots map[string]bool
	// entryOnly holds the packages that Key.Entry applies to.
	entryOnly map[string]bool
}

func newHasher(ctx context.Context, storeDir, cacheDir string) *hasher {
	return &hasher{
		ctx:       ctx,
		store:     store(filepath.Clean(storeDir)),
		cache:     &cache{dir: cacheDir},
		nodes:     map[string]node{},
		names:     map[string]string{},
		roots:     map[string]bool{},
		entryOnly: map[string]bool{},
	}
}

// buffer is allocated at first use, so a warm start never pays for it.
func (h *hasher) buffer() []byte {
	if h.buf == nil {
		h.buf = make([]byte, bufferSize)
	}
	return h.buf
}

// bufferSize keeps a chunk in the processor's cache between scan and hash.
const bufferSize = 128 << 10
