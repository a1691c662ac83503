package systemd

import (
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"strings"

	"github.com/toolctl-dev/toolctl/internal/sys/files"
)

// InService reports whether this process may belong to a systemd service, so
// that a plain child would end with it.
func InService() bool {
	return os.Getenv("INVOCATION_ID") != "" || strings.HasSuffix(ownUnit(), ".service")
}

// InUnit reports whether this process belongs to the unit.
func InUnit(unit string) bool { return unit != "" && ownUnit() == unit }

func ownUnit() string {
	cgroups, _ := os.ReadFile("/proc/self/cgroup") // without it there is no unit
	return unitOf(string(cgroups))
}

// unitOf returns the innermost unit in a /proc/PID/cgroup. A terminal's
// scope is inside user@UID.service, which does not make it a service.
func unitOf(cgroups string) string {
	for line := range strings.Lines(cgroups) {
		fields := strings.SplitN(strings.TrimSpace(line), ":", 3)
		if len(fields) != 3 || fields[1] != "" && fields[1] != "name=systemd" {
			continue
		}
		for _, name := range slices.Backward(strings.Split(fields[2], "/")) {
			if strings.HasSuffix(name, ".service") || strings.HasSuffix(name, ".scope") {
				return name
			}
		}
	}
	return ""
}

// Reaches reports whether the manager finds the same files at these paths as the
// caller, which it may not if the caller is in a container. It is true when that
// cannot be told.
func (m *manager) Reaches(paths ...string) bool {
	pid := m.units.PID()
	if pid == 0 {
		return false // it is outside our PID namespace, as all it starts would be
	}
	proc := fmt.Sprintf("/proc/%d/", pid)
	ours, _ := os.Readlink("/proc/self/ns/mnt")
	if theirs, err := os.Readlink(proc + "ns/mnt"); err == nil && theirs == ours {
		return true
	}
	// Its root is closed to a caller in a user namespace; its mount table is not.
	here, errHere := os.ReadFile("/proc/self/mountinfo")
	there, errThere := os.ReadFile(proc + "mountinfo")
	if errHere != nil || errThere != nil {
		return true
	}
	return !slices.ContainsFunc(paths, func(path string) bool {
		path = files.Resolve(path)
		return locate(string(here), path) != locate(string(there), path)
	})
}

// locate returns the device that a mount table puts at a path, and the
// path within it.
func locate(mountinfo, path string) string {
	type mount struct{ id, parent, device, root, point string }
	unescape := strings.NewReplacer(`\040`, " ", `\011`, "\t", `\012`, "\n", `\134`, `\`).Replace
	var above []mount
	for line := range strings.Lines(mountinfo) {
		f := strings.Split(line, " ")
		if len(f) < 6 {
			continue
		}
		m := mount{f[0], f[1], f[2], unescape(f[3]), strings.TrimSuffix(unescape(f[4]), "/")}
		if strings.HasPrefix(path+"/", m.point+"/") {
			above = append(above, m)
		}
	}
	// From the root down, the child that is met first hides its siblings.
	slices.SortStableFunc(above, func(a, b mount) int { return len(a.point) - len(b.point) })
	if len(above) == 0 {
		return ""
	}
	top := above[0]
	for range above {
		if i := slices.IndexFunc(above, func(m mount) bool { return m.parent == top.id && m.id != top.id }); i >= 0 {
			top = above[i]
		}
	}
	return top.device + filepath.Join(top.root, strings.TrimPrefix(path, top.point))
}
