package stalekey

import (
	"os"
	"path/filepath"
	"slices"
	"strings"

	"github.com/bmatcuk/doublestar/v4"

	"github.com/toolctl-dev/toolctl/internal/sys/files"
)

// Pattern is an entry of Spec.Watch or Spec.Ignore: a path, and perhaps a glob
// relative to it.
type Pattern struct{ Base, Glob string }

// SplitPattern takes what exists literally, since a project's directory may
// have brackets in its name.
func SplitPattern(pattern string) Pattern {
	pattern = filepath.Clean(pattern)
	base := pattern
	for strings.ContainsAny(base, `*?[{\`) {
		if _, err := os.Lstat(base); err == nil {
			break
		}
		base = filepath.Dir(base)
	}
	return Pattern{base, strings.TrimPrefix(strings.TrimPrefix(pattern, base), "/")}
}

// Matches reports whether the pattern names path, or a directory that holds it.
func (p Pattern) Matches(path string) bool {
	rest, ok := strings.CutPrefix(path+"/", strings.TrimSuffix(p.Base, "/")+"/")
	if !ok || p.Glob == "" {
		return ok
	}
	for i := range len(rest) {
		if rest[i] == '/' && doublestar.MatchUnvalidated(p.Glob, rest[:i]) {
			return true
		}
	}
	return false
}

// Patterns match a path that any of them matches.
type Patterns []Pattern

// NewPatterns also matches paths whose links are resolved, as the kernel reports them.
func NewPatterns(patterns []string) Patterns {
	var all Patterns
	for _, pattern := range patterns {
		p := SplitPattern(pattern)
		all = append(all, p)
		if resolved := files.Resolve(p.Base); resolved != p.Base {
			all = append(all, Pattern{resolved, p.Glob})
		}
	}
	return all
}

// Matches reports whether a pattern names path, or a directory that holds it.
func (all Patterns) Matches(path string) bool {
	for _, p := range all {
		if p.Matches(path) {
			return true
		}
	}
	return false
}

// IsScratch reports whether an editor, git or Python has made a file for itself.
func IsScratch(path string) bool {
	name := filepath.Base(path)
	return slices.Contains([]string{".git", "__pycache__", ".DS_Store", "4913"}, name) || strings.HasPrefix(name, ".#") ||
		strings.HasSuffix(name, "~") || slices.Contains([]string{".swp", ".swo", ".swx"}, filepath.Ext(name))
}
