package systemd

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io/fs"
	"maps"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"time"

	"github.com/toolctl-dev/toolctl"
	"github.com/toolctl-dev/toolctl/internal/backend"
	"github.com/toolctl-dev/toolctl/internal/sys/files"
	"github.com/toolctl-dev/toolctl/internal/sys/text"
	"github.com/toolctl-dev/toolctl/units"
)

// entry is a unit file, a link that enables one, or if zero nothing.
type entry struct{ content, target string }

// tree is a daemon's files in the unit directory, by path.
type tree map[string]entry

func (m *manager) Install(ctx context.Context, job backend.Job, dryRun bool) (backend.Change, error) {
	rendered, err := Files(job)
	if err != nil {
		return backend.Change{}, err
	}
	dir, err := m.unitDir(ctx)
	if err != nil {
		return backend.Change{}, err
	}
	unit := units.Name(job.Spec)
	before, after, err := planInstall(dir, unit, rendered)
	if err != nil {
		return backend.Change{}, err
	}
	change := backend.Change{Paths: slices.Sorted(maps.Keys(after)), Warnings: installWarnings()}
	if dryRun {
		return change, nil
	}
	if err := m.units.DisarmLost(ctx, unit); err != nil {
		return backend.Change{}, err
	}
	was, oldSockets, err := m.units.Inspect(ctx, unit)
	if err != nil {
		return backend.Change{}, err
	}
	if len(after) == 0 && was.Load == "loaded" && !was.Outdated && !job.CutShort {
		change.Undo = func(context.Context) error { return nil }
		return change, nil
	}
	change.Undo = func(ctx context.Context) error { return m.undo(ctx, unit, before, was, oldSockets) }
	sockets, err := after.write()
	if err != nil { // the manager has seen none of it
		_, undoErr := before.write()
		return backend.Change{}, backend.Undone(err, undoErr)
	}
	if job.CutShort { // it is not known which ones that install had changed
		for _, socket := range oldSockets {
			sockets = append(sockets, socket.Unit)
		}
	}
	change.Disarmed = len(sockets) > 0
	var now units.Status
	if err = m.reload(ctx, sockets); err == nil {
		now, err = m.units.Status(ctx, unit)
	}
	if err == nil && now.Load != "loaded" {
		err = fmt.Errorf(`systemd does not load %s (%s); check the daemon's systemd settings against "journalctl --user -u %[1]s"`, unit, now.Load)
	}
	if err != nil {
		// An interrupted install is undone too.
		ctx, cancel := context.WithTimeout(context.WithoutCancel(ctx), job.Spec.StopTimeout+job.Spec.StartTimeout+time.Minute)
		defer cancel()
		return backend.Change{}, backend.Undone(err, change.Undo(ctx))
	}
	return change, nil
}

// undo puts back the files in before, and the sockets as they were.
func (m *manager) undo(ctx context.Context, unit string, before tree, was units.Status, oldSockets []units.Socket) error {
	if was.Load == "not-found" {
		if err := m.units.Stop(ctx, unit); err != nil {
			return err
		}
	}
	sockets, err := before.write()
	if err := errors.Join(err, m.reload(ctx, sockets)); err != nil {
		return err
	}
	now, newSockets, err := m.units.Inspect(ctx, unit)
	if err != nil {
		return err
	}
	switch {
	case !slices.ContainsFunc(oldSockets, func(s units.Socket) bool { return s.Listening }):
		for _, socket := range newSockets {
			err = errors.Join(err, m.units.Disarm(ctx, socket.Unit))
		}
		return err
	case now.Busy() && len(newSockets) > 0 && !now.Listening:
		return m.units.Start(ctx, unit) // arming alone would leave it halted
	}
	return m.units.Arm(ctx, unit)
}

// write makes the disk agree with the tree, and returns the socket units that
// it replaced or removed.
func (t tree) write() (sockets []string, err error) {
	for _, path := range slices.Sorted(maps.Keys(t)) {
		have, err := readEntry(path)
		if err == nil && have == t[path] {
			continue // the install that is being undone did not get this far
		}
		if err := t[path].write(path); err != nil {
			return sockets, backend.ExplainWrite(err, path)
		}
		if (strings.HasSuffix(path, ".socket") || strings.HasSuffix(path, ".timer")) && have.content != "" {
			sockets = append(sockets, filepath.Base(path))
		}
	}
	return sockets, nil
}

// reload closes the changed sockets, for the next start to arm. One that changes
// under a reload claims to listen and does not, and its old file stays, so they
// close first. They close again after it, since until then any start of the old
// service, as after a crash, arms them again.
func (m *manager) reload(ctx context.Context, changed []string) error {
	if err := m.units.Disarm(ctx, changed...); err != nil {
		return err
	}
	if err := m.units.Reload(ctx); err != nil {
		return err
	}
	return m.units.Disarm(ctx, changed...)
}

func (m *manager) Uninstall(ctx context.Context, spec toolctl.Spec) ([]string, error) {
	unit := units.Name(spec)
	var removed []string
	var failed error
	for _, dir := range unitDirs() {
		ours, err := ourFiles(dir, unit)
		if err != nil {
			return removed, err
		}
		paths := slices.DeleteFunc(append(glob(dir, "*.wants/*"), glob(dir, "*.requires/*")...), func(link string) bool {
			return ours[filepath.Join(dir, filepath.Base(link))] == entry{}
		})
		// The service goes last, since a retry finds the install by it.
		byKind := func(a, b string) int { return strings.Compare(filepath.Ext(b), filepath.Ext(a)) }
		for _, path := range append(paths, slices.SortedFunc(maps.Keys(ours), byKind)...) {
			if err := files.Remove(path); err != nil {
				failed = errors.Join(failed, err)
			} else {
				removed = append(removed, path)
			}
		}
	}
	if len(removed) == 0 {
		return nil, failed
	}
	slices.Sort(removed)
	return removed, errors.Join(failed, m.units.RemoveTimerStamp(ctx, unit), m.units.Reload(ctx))
}

// unitDir returns the directory that both the manager and Installed read.
func (m *manager) unitDir(ctx context.Context) (string, error) {
	searched, err := m.units.UnitDirs(ctx)
	if err != nil {
		return "", err
	}
	dirs := unitDirs()
	for _, dir := range dirs {
		if slices.ContainsFunc(searched, func(other string) bool { return files.Resolve(other) == files.Resolve(dir) }) {
			return dir, nil
		}
	}
	return "", fmt.Errorf(`the user manager does not look for units in %s; set HOME and XDG_CONFIG_HOME as "systemctl --user show-environment" shows them`, text.Shell(dirs...))
}

// planInstall returns the paths that an install changes, as they are and as
// they are to be.
func planInstall(dir, unit string, rendered []units.File) (before, after tree, err error) {
	old, err := ourFiles(dir, unit)
	if err != nil {
		return nil, nil, err
	}
	after = tree{}
	for path := range old.enabled() {
		after[path] = entry{}
	}
	wanted := tree{}
	for _, file := range rendered {
		wanted[filepath.Join(dir, file.Name)] = entry{content: string(file.Content)}
	}
	maps.Copy(after, wanted.enabled())

	before = tree{}
	for path, want := range after {
		have, err := readEntry(path)
		if err == nil && filepath.Dir(path) == dir {
			err = have.checkOurs(path)
		} else if err == nil && have.content != "" {
			err = fmt.Errorf("%s is a file where a link belongs; move it away", text.Shell(path))
		}
		if err != nil {
			return nil, nil, err
		}
		// systemd goes by a link's name, however its target is spelled.
		if have == want || have.target != "" && want.target != "" {
			delete(after, path)
		} else {
			before[path] = have
		}
	}
	return before, after, nil
}

// ourFiles returns our unit files for a service. It is an error if the
// service's own is someone else's.
func ourFiles(dir, unit string) (tree, error) {
	ours := tree{}
	service := filepath.Join(dir, unit)
	for _, path := range append(glob(dir, strings.TrimSuffix(unit, "service")+"*.socket"), filepath.Join(dir, units.TimerName(unit)), service) {
		entry, err := readEntry(path)
		if err == nil && path == service {
			err = entry.checkOurs(path)
		}
		if err != nil {
			return nil, err
		}
		if isOurs(entry.content) {
			ours[path] = entry
		}
	}
	return ours, nil
}

// enabled returns the unit files together with the links that their Install
// sections ask for.
func (t tree) enabled() tree {
	all := maps.Clone(t)
	for path, file := range t {
		for key, suffix := range map[string]string{"WantedBy": ".wants", "RequiredBy": ".requires"} {
			for _, target := range listValues(file.content, key, strings.Fields) {
				all[filepath.Join(filepath.Dir(path), filepath.Base(target)+suffix, filepath.Base(path))] = entry{target: path}
			}
		}
	}
	return all
}

func readEntry(path string) (entry, error) {
	if target, err := os.Readlink(path); err == nil {
		return entry{target: target}, nil
	}
	content, err := readUnit(path)
	if errors.Is(err, fs.ErrNotExist) {
		return entry{}, nil
	}
	return entry{content: cmp.Or(content, "\n")}, err // an empty file is not an absent one
}

func (e entry) checkOurs(path string) error {
	switch {
	case e.target == os.DevNull:
		return fmt.Errorf(`%s is masked; run "systemctl --user unmask %[1]s" first`, filepath.Base(path))
	case e.target != "":
		return fmt.Errorf("%s is a link to %s, so something else manages it, such as home-manager; change it there, or remove the link", text.Shell(path), text.Shell(e.target))
	case e.content != "" && !isOurs(e.content):
		return fmt.Errorf("%s was not written by toolctl; move it away, or give the daemon another name", text.Shell(path))
	}
	return nil
}

func (e entry) write(path string) error {
	if e == (entry{}) {
		return files.Remove(path)
	}
	if err := files.MkdirAll(filepath.Dir(path), 0o755); err != nil {
		return err
	}
	if e.target != "" {
		return cmp.Or(files.Remove(path), os.Symlink(e.target, path), files.SyncDir(filepath.Dir(path)))
	}
	return files.ReplaceDurably(path, []byte(e.content), 0o644)
}

func installWarnings() []string {
	if Lingers() {
		return nil
	}
	return []string{`the daemon stops when you log out and does not start at boot; to keep it running, run "loginctl enable-linger"`}
}
