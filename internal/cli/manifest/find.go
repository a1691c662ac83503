package manifest

import (
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"strings"

	"github.com/toolctl-dev/toolctl/internal/state/instance"
	"github.com/toolctl-dev/toolctl/internal/sys/files"
)

const dropInDir = "conf.d"

// UserDir returns the directory of the user's manifests, or "" for a user
// without a home.
func UserDir() string {
	if dir := os.Getenv("XDG_CONFIG_HOME"); filepath.IsAbs(dir) {
		return filepath.Join(dir, app)
	}
	if home := files.Home(); home != "" {
		return filepath.Join(home, ".config", app)
	}
	return ""
}

// absolute resolves a path as a manifest or a flag gives it.
func absolute(path, dir string) (string, error) {
	switch rest, inRuntimeDir := cutRuntimeDir(path); {
	case inRuntimeDir:
		runtime, err := runtimeDir()
		return filepath.Join(runtime, rest), err
	case path == "":
		return "", errors.New("is empty; give a path")
	case path == "~" || strings.HasPrefix(path, "~/"):
		home := files.Home()
		if home == "" {
			return "", errors.New("starts with ~ but HOME is not set; set it, or write the whole path")
		}
		return filepath.Join(home, path[1:]), nil
	case filepath.IsAbs(path):
		return filepath.Clean(path), nil
	}
	return filepath.Abs(filepath.Join(dir, path))
}

const runtimeVariable = "XDG_RUNTIME_DIR"

// cutRuntimeDir removes $XDG_RUNTIME_DIR from the start of a path.
func cutRuntimeDir(path string) (rest string, found bool) {
	first, rest, _ := strings.Cut(path, "/")
	if first == "$"+runtimeVariable || first == "${"+runtimeVariable+"}" {
		return rest, true
	}
	return path, false
}

// runtimeDir returns the user's runtime directory, or where there is none a
// private directory beside the daemons' state. The home-manager module names
// the same one.
func runtimeDir() (string, error) {
	if dir := files.RuntimeDir(); dir != "" {
		return dir, nil
	}
	base, err := instance.Base("")
	if err != nil {
		return "", err
	}
	dir := filepath.Join(base, app, ".run")
	_ = files.MakePrivate(dir) // if it fails, so does a launch, with the path in its message
	return dir, nil
}

// sources are the manifests that make up a Set.
type sources struct {
	nearest string // the one that was named or found, if any
	project string // its directory, unless it is one of the user's
	user    []string
}

func find(opts Options) (sources, error) {
	userDir := UserDir()
	user, err := userFiles(userDir)
	if err != nil {
		return sources{}, err
	}
	var file string
	if opts.Config != "" {
		file, err = named(opts.Config, opts.Dir)
	} else {
		file, err = walkUp(opts.Dir)
	}
	if err != nil || file == "" {
		return sources{user: user}, err
	}
	// Files are compared rather than paths: a user's manifest may be a link into
	// the Nix store or a dotfiles repository, and may be reached by either end.
	for _, own := range user {
		if sameFile(file, own) {
			if opts.Config == "" {
				own = ""
			}
			return sources{nearest: own, user: user}, nil
		}
	}
	dir := filepath.Dir(file)
	if userDir != "" && opts.Config != "" {
		for _, own := range []string{userDir, filepath.Join(userDir, dropInDir)} {
			if sameFile(dir, own) {
				file = filepath.Join(own, filepath.Base(file))
				return sources{nearest: file, user: append(user, file)}, nil
			}
		}
	}
	dir = ProjectPath(dir)
	return sources{nearest: filepath.Join(dir, filepath.Base(file)), project: dir, user: user}, nil
}

// ProjectPath returns the one path of a project's directory, however it was typed.
func ProjectPath(dir string) string {
	base, _ := instance.Base("") // without one, there are no instances to agree with
	return instance.ProjectPath(base, app, dir)
}

func sameFile(a, b string) bool {
	infoA, errA := os.Stat(a)
	infoB, errB := os.Stat(b)
	return errA == nil && errB == nil && os.SameFile(infoA, infoB)
}

func userFiles(dir string) ([]string, error) {
	if dir == "" {
		return nil, nil
	}
	var paths []string
	if main := filepath.Join(dir, FileName); exists(main) {
		paths = append(paths, main)
	}
	if dir = filepath.Join(dir, dropInDir); !exists(dir) {
		return paths, nil
	}
	entries, err := os.ReadDir(dir)
	if err != nil {
		return nil, fileError(dir, err)
	}
	for _, entry := range entries {
		// Editors and file managers leave hidden files beside the real ones.
		if name := entry.Name(); strings.HasSuffix(name, ".toml") && name[0] != '.' {
			paths = append(paths, filepath.Join(dir, name))
		}
	}
	return paths, nil
}

// exists counts a broken link, so that it is reported and not skipped.
func exists(path string) bool {
	_, err := os.Lstat(path)
	return err == nil
}

// named resolves the links in a manifest's directory, and not the manifest
// itself: two projects may link to one file.
func named(config, dir string) (string, error) {
	path, err := absolute(config, dir)
	if err != nil {
		return "", fileError(config, err)
	}
	if dir, err = filepath.EvalSymlinks(filepath.Dir(path)); err != nil {
		return "", fileError(path, err)
	}
	return filepath.Join(dir, filepath.Base(path)), nil
}

// walkUp returns the first manifest at or above start, or "".
func walkUp(start string) (string, error) {
	start, err := filepath.Abs(start)
	if err == nil {
		start, err = filepath.EvalSymlinks(start)
	}
	if errors.Is(err, fs.ErrNotExist) || errors.Is(err, fs.ErrPermission) {
		return "", nil // the user's daemons still work from a deleted or foreign directory
	}
	if err != nil {
		return "", fmt.Errorf("look for %s: %w", FileName, err)
	}
	for dir := start; ; dir = filepath.Dir(dir) {
		switch path := filepath.Join(dir, FileName); {
		case exists(path) && dir == start:
			return path, nil
		case exists(path):
			return path, checkOwner(path)
		case dir == "/":
			return "", nil
		}
	}
}

// checkOwner keeps someone who can write to /tmp from choosing what runs below it.
func checkOwner(path string) error {
	for _, stat := range []func(string) (fs.FileInfo, error){os.Lstat, os.Stat} {
		info, err := stat(path)
		if err != nil {
			return fileError(path, err)
		}
		if owner := files.Owner(info); isOtherUser(owner, os.Geteuid()) {
			return &Error{File: path, What: fmt.Sprintf("belongs to another user (uid %d)", owner), Fix: "if you trust it, name it with --config"}
		}
	}
	return nil
}

func isOtherUser(owner, self int) bool { return owner != 0 && owner != self }
