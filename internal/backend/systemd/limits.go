package systemd

import (
	"fmt"
	"os"
	"path"
	"slices"
	"strings"

	"github.com/toolctl-dev/toolctl"
)

func (m *manager) Unenforced(limits toolctl.Limits) []string {
	return Unenforced(m.units.PID(), limits)
}

// Unenforced names the limits that the user manager with this pid would accept and ignore.
func Unenforced(pid int, limits toolctl.Limits) []string {
	if limits.Memory == 0 && limits.CPU == 0 {
		return nil
	}
	cgroups, err := os.ReadFile(fmt.Sprintf("/proc/%d/cgroup", pid))
	if err != nil {
		return nil
	}
	return unenforced(limits, string(cgroups), "/sys/fs/cgroup")
}

// unenforced takes the manager's /proc/PID/cgroup, and where cgroups are mounted.
func unenforced(limits toolctl.Limits, cgroups, mount string) (warnings []string) {
	_, own, _ := strings.Cut("\n"+cgroups, "\n0::")
	own, _, _ = strings.Cut(own, "\n")
	delegated, err := os.ReadFile(path.Join(mount, strings.TrimSuffix(own, "/init.scope"), "cgroup.controllers"))
	available, errV1 := os.ReadFile(path.Join(mount, "cgroup.controllers"))
	for _, limit := range []struct {
		name string
		set  bool
	}{{"memory", limits.Memory > 0}, {"cpu", limits.CPU > 0}} {
		var why string
		switch {
		case !limit.set:
		case errV1 != nil:
			why = `a user manager needs cgroup v2 for that, and this machine uses v1; boot with "systemd.unified_cgroup_hierarchy=1", or install it with --system`
		case !slices.Contains(strings.Fields(string(available)), limit.name):
			why = "this machine or container has no " + limit.name + " controller; enable it there, or use the program's own settings"
		case err == nil && !slices.Contains(strings.Fields(string(delegated)), limit.name):
			why = `the user manager lacks that controller; add "Delegate=` + limit.name + `" with "sudo systemctl edit user@.service", and log in again`
		}
		if why != "" {
			warnings = append(warnings, "limits."+limit.name+" is not enforced, as "+why)
		}
	}
	return warnings
}
