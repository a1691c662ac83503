package stalekey

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"maps"
	"os"
	"os/user"
	"path/filepath"
	"slices"
	"strconv"
	"strings"
	"syscall"
	"time"

	"github.com/toolctl-dev/toolctl/internal/sys/files"
	"github.com/toolctl-dev/toolctl/internal/sys/proc"
	"github.com/toolctl-dev/toolctl/internal/sys/text"
)

// nixTimeout bounds a wait for Nix, which a running collection can hold up.
const nixTimeout = 30 * time.Second

// Protect makes storePaths roots for Nix's garbage collector, through links in
// dir that replace the earlier ones. It is cheap if the list is empty or
// unchanged. If the new links cannot be registered, the earlier ones stay.
// Calls for one dir must not run concurrently.
func Protect(ctx context.Context, dir string, storePaths []string) error {
	if len(storePaths) == 0 {
		return Unprotect(dir)
	}
	dir, err := filepath.Abs(dir)
	if err != nil {
		return err
	}
	// Asked for a path that is gone, nix-store would try to fetch it.
	var missing error
	paths := slices.DeleteFunc(slices.Compact(slices.Sorted(slices.Values(storePaths))), func(path string) bool {
		_, err := os.Lstat(path)
		if err != nil {
			missing = fmt.Errorf("cannot protect a store path from garbage collection: %w", err)
		}
		return err != nil
	})
	if len(paths) == 0 {
		return missing
	}
	old, err := linksIn(dir)
	if err != nil {
		return err
	}
	// The links are named as nix-store names them, so one run makes them all.
	first := filepath.Join(dir, short(sumOf(paths...)))
	links := map[string]string{first: paths[0]}
	for i, path := range paths[1:] {
		links[first+"-"+strconv.Itoa(i+2)] = path
	}
	if maps.Equal(old, links) {
		return missing
	}
	if err := files.MakePrivate(dir); err != nil {
		return err
	}
	if viaNix := addRoots(ctx, first, paths); viaNix != nil {
		if directly := register(links); directly != nil {
			// A link that is there must be a registered one, or the next call would not retry.
			maps.DeleteFunc(links, func(link, _ string) bool { return old[link] != "" })
			return errors.Join(fmt.Errorf("cannot protect %s from garbage collection: %w, and %w", paths[0], viaNix, directly), removeLinks(links))
		}
	}
	maps.DeleteFunc(old, func(link, _ string) bool { return links[link] != "" })
	return cmp.Or(removeLinks(old), missing)
}

// Unprotect removes the links that [Protect] made, and dir if that empties it.
func Unprotect(dir string) error {
	dir, err := filepath.Abs(dir)
	if err != nil {
		return err
	}
	links, err := linksIn(dir)
	if err != nil || len(links) == 0 {
		return err
	}
	err = removeLinks(links)
	os.Remove(dir)
	return err
}

// linksIn returns the target of each link in dir.
func linksIn(dir string) (map[string]string, error) {
	entries, err := os.ReadDir(dir)
	if errors.Is(err, fs.ErrNotExist) {
		return nil, nil
	}
	links := map[string]string{}
	for _, entry := range entries {
		link := filepath.Join(dir, entry.Name())
		if target, err := os.Readlink(link); err == nil {
			links[link] = target
		}
	}
	return links, err
}

func removeLinks(links map[string]string) error {
	var first error
	dirs := rootDirs()
	for link := range links {
		first = cmp.Or(first, files.Remove(link))
		for _, dir := range dirs {
			os.Remove(registration(dir, link)) // if it stays, Nix ignores it
		}
	}
	return first
}

// addRoots has nix-store link the paths as first, first-2 and so on.
func addRoots(ctx context.Context, first string, paths []string) error {
	if slices.ContainsFunc(paths, func(path string) bool { return strings.HasSuffix(path, ".drv") }) {
		return errors.New("nix-store would build a derivation among the paths")
	}
	// A service's PATH seldom has Nix in it.
	search := os.Getenv("PATH") + ":" + filepath.Join(stateDir(), "profiles/default/bin") + ":/run/current-system/sw/bin"
	program, err := files.LookPath("nix-store", "/", search)
	if err != nil {
		return errors.New("nix-store is not in PATH")
	}
	stderr, err := os.CreateTemp(filepath.Dir(first), ".stderr")
	if err != nil {
		return err
	}
	defer stderr.Close()
	os.Remove(stderr.Name())
	child, err := proc.Start(proc.Command{
		Path:  program,
		Args:  append([]string{"nix-store", "--option", "substitute", "false", "--add-root", first, "--indirect", "--realise"}, paths...),
		Env:   os.Environ(),
		Dir:   "/",
		Files: []*os.File{nil, nil, stderr},
	})
	if err != nil {
		return err
	}
	ctx, cancel := context.WithTimeout(ctx, nixTimeout)
	defer cancel()
	select {
	case <-child.Done():
	case <-ctx.Done():
		_ = child.ID.Signal(syscall.SIGKILL) // it may have ended just now
		return fmt.Errorf("nix-store did not finish: %w", ctx.Err())
	}
	if exit := child.Exit(); !exit.Success() {
		output, _ := io.ReadAll(io.NewSectionReader(stderr, 0, 1024))
		return fmt.Errorf("nix-store %s (%s)", exit, text.Printable(strings.TrimSpace(string(output))))
	}
	return nil
}

func stateDir() string { return cmp.Or(os.Getenv("NIX_STATE_DIR"), "/nix/var/nix") }

// register does the work of nix-store where the user may write to Nix's state.
// It is the fallback, because it does not block a collection in progress.
func register(links map[string]string) error {
	dirs := rootDirs()
	for link, target := range links {
		err := replaceLink(link, target)
		if err != nil {
			return err
		}
		for _, dir := range dirs {
			if err = replaceLink(registration(dir, link), link); err == nil {
				break
			}
		}
		if err != nil {
			return fmt.Errorf("the root cannot be registered without it: %w", errors.Unwrap(err))
		}
	}
	return nil
}

// rootDirs returns the directories where a user might register a root.
func rootDirs() []string {
	roots := filepath.Join(stateDir(), "gcroots")
	dirs := []string{filepath.Join(roots, "auto")}
	if me, err := user.Current(); err == nil {
		dirs = append(dirs, filepath.Join(roots, "per-user", me.Username))
	}
	// Nix makes "auto" only when it first needs it, and reads any link below.
	return append(dirs, roots)
}

func registration(dir, link string) string {
	return filepath.Join(dir, "toolctl-"+sumOf(link)[:32])
}

func replaceLink(link, target string) error {
	if now, _ := os.Readlink(link); now == target {
		return nil
	}
	os.Remove(link)
	return os.Symlink(target, link)
}
