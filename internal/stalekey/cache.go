package stalekey

import (
	"bytes"
	"encoding/json"
	"os"
	"path/filepath"
	"slices"
	"strconv"
	"strings"

	"github.com/toolctl-dev/toolctl/internal/sys/files"
)

const (
	maxCacheEntries = 4096
	maxCacheBytes   = 64 << 20
	cacheSuffix     = ".sum"
)

// cache keeps one file per entry and replaces it whole, so processes share it
// without a lock. Every failure counts as a cache miss.
type cache struct {
	dir   string // empty for no cache
	wrote bool
}

func (c *cache) file(name string) string {
	return filepath.Join(c.dir, sumOf(strconv.Itoa(formatVersion), name)[:32]+cacheSuffix)
}

func load[T any](c *cache, name string) (value T, ok bool) {
	if c.dir == "" {
		return value, false
	}
	data, owner, err := files.Read(c.file(name), maxCacheBytes)
	if err != nil || owner != os.Geteuid() {
		return value, false
	}
	// The checksum catches corruption that still parses, such as one wrong digit.
	check, body, _ := bytes.Cut(data, []byte("\n"))
	ok = string(check) == sumOf(name, string(body)) && json.Unmarshal(body, &value) == nil
	return value, ok
}

func save[T any](c *cache, name string, value T) {
	if c.dir == "" || !c.wrote && files.MakePrivate(c.dir) != nil {
		return
	}
	c.wrote = true
	if body, err := json.Marshal(value); err == nil {
		_ = files.Replace(c.file(name), append([]byte(sumOf(name, string(body))+"\n"), body...), 0o600)
	}
}

// trim drops the oldest entries beyond the bounds, if any were added.
func (c *cache) trim() {
	if !c.wrote {
		return
	}
	entries, _ := os.ReadDir(c.dir)
	var infos []os.FileInfo
	for _, entry := range entries {
		// Contains also matches what a killed writer left behind.
		if info, err := entry.Info(); err == nil && strings.Contains(entry.Name(), cacheSuffix) {
			infos = append(infos, info)
		}
	}
	slices.SortFunc(infos, func(a, b os.FileInfo) int { return b.ModTime().Compare(a.ModTime()) })
	var size int64
	for i, info := range infos {
		if size += info.Size(); i >= maxCacheEntries || size > maxCacheBytes {
			os.Remove(filepath.Join(c.dir, info.Name()))
		}
	}
}
