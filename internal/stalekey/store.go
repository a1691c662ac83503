package stalekey

import (
	"cmp"
	"os"
	"path/filepath"
	"strings"
)

// A store path is the store, a slash, a hash, a dash and a name.
const (
	hashLen    = 32
	maxNameLen = 211
)

// StoreDir returns the directory of the Nix store, whether or not it exists.
func StoreDir() string {
	// A builder is given the second name only.
	return filepath.Clean(cmp.Or(os.Getenv("NIX_STORE_DIR"), os.Getenv("NIX_STORE"), "/nix/store"))
}

// NixVariables names the variables that say where the store and its daemon
// are. A launch captures them, so that it sees the store its caller saw.
func NixVariables() []string {
	return []string{"NIX_CONF_DIR", "NIX_DAEMON_SOCKET_PATH", "NIX_LOG_DIR", "NIX_REMOTE", "NIX_STATE_DIR", "NIX_STORE", "NIX_STORE_DIR"}
}

// StorePathOf returns the store path that holds path, once links are resolved.
func StorePathOf(path string) (string, bool) {
	path, err := filepath.Abs(path)
	if err == nil {
		path, err = filepath.EvalSymlinks(path)
	}
	if err != nil {
		return "", false
	}
	root, _, ok := store(StoreDir()).split(path)
	return root, ok
}

// store is the directory of a Nix store.
type store string

func (s store) prefix() string { return string(s) + "/" }

// split divides a path into its store path and the rest, which is empty or
// begins with a slash. It reads no file.
func (s store) split(path string) (root, rest string, ok bool) {
	base, inStore := strings.CutPrefix(path, s.prefix())
	base, _, _ = strings.Cut(base, "/")
	if !inStore || base == "" || baseLen([]byte(base)) != len(base) {
		return "", "", false
	}
	root = s.prefix() + base
	return root, path[len(root):], true
}

// baseLen measures the longest "hash-name" that b could begin with.
func baseLen(b []byte) int {
	if len(b) < hashLen+2 || b[hashLen] != '-' {
		return 0
	}
	for _, c := range b[:hashLen] {
		if strings.IndexByte("0123456789abcdfghijklmnpqrsvwxyz", c) < 0 {
			return 0
		}
	}
	n := hashLen + 1
	for n < min(len(b), hashLen+1+maxNameLen) && isNameByte(b[n]) {
		n++
	}
	if n == hashLen+1 {
		return 0
	}
	return n
}

func isNameByte(c byte) bool { return isLetter(c) || isDigit(c) || strings.IndexByte("+-._?=", c) >= 0 }
func isLetter(c byte) bool   { return 'a' <= c && c <= 'z' || 'A' <= c && c <= 'Z' }
func isDigit(c byte) bool    { return '0' <= c && c <= '9' }

// nameOf returns what follows the hash in a store path.
func nameOf(root string) string { return filepath.Base(root)[hashLen+1:] }

// splitVersion divides a name as Nix does: at the first dash that no letter
// follows.
func splitVersion(name string) (pkg, version string) {
	for i := 1; i < len(name)-1; i++ {
		if name[i] == '-' && !isLetter(name[i+1]) {
			return name[:i], name[i+1:]
		}
	}
	return name, ""
}

// stable returns a store path without its hash and version, which a rebuild changes.
func (s store) stable(path string) string {
	root, rest, ok := s.split(path)
	if !ok {
		return path
	}
	pkg, _ := splitVersion(nameOf(root))
	return s.prefix() + "*-" + pkg + rest
}

// StorePathsIn returns the existing store paths that the texts name, as the
// entries of a PATH do. It follows no link.
func StorePathsIn(texts []string) (paths []string) {
	prefix := store(filepath.Clean(StoreDir())).prefix()
	for _, text := range texts {
		for _, after := range strings.Split(text, prefix)[1:] {
			path := prefix + after[:baseLen([]byte(after))]
			// Asked for a derivation, nix-store would build it.
			if _, err := os.Lstat(path); err == nil && path != prefix && !strings.HasSuffix(path, ".drv") {
				paths = append(paths, path)
			}
		}
	}
	return paths
}
