package execute

import (
	"context"
	"errors"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strings"

	"github.com/toolctl-dev/toolctl"
	"github.com/toolctl-dev/toolctl/internal/state/instance"
)

// keeper finds a toolctl program that can run the Spec.
func (d *Daemon) keeper(last instance.Launch) (string, error) {
	if d.opts.Keeper == "" && d.spec.Native && d.opts.Manifest == "" && !d.needsTask() && d.spec.OnStale != toolctl.StaleAtOnce {
		return "", nil
	}
	failure := errors.New("a daemon that is not native runs inside the toolctl program, which is not in PATH; set Spec.Native if it is built on package daemon, or else install toolctl or set Options.Keeper")
	for _, name := range []string{d.opts.Keeper, last.Keeper, "toolctl"} {
		path, err := exec.LookPath(name)
		if err == nil {
			if failure = d.checkKeeper(path); failure == nil {
				return filepath.Abs(path)
			}
			err = failure
		}
		if name != "" && name == d.opts.Keeper {
			return "", fmt.Errorf("its keeper cannot be run: %w", err)
		}
	}
	return "", failure
}

// checkKeeper refuses a keeper that is older than one of the Spec's settings.
func (d *Daemon) checkKeeper(path string) error {
	needed := instance.Launch{Spec: d.spec, Needs: d.Needs()}.UsedFeatures()
	if len(needed) == 0 || isSelf(path) {
		return nil
	}
	ctx, cancel := context.WithTimeout(context.Background(), d.in.Timeouts.Manager)
	defer cancel()
	out, _ := exec.CommandContext(ctx, path, "run", instance.FeaturesFlag).Output() // the first release refuses the flag
	known := strings.Fields(string(out))
	if needed = slices.DeleteFunc(needed, func(name string) bool { return slices.Contains(known, name) }); len(needed) > 0 {
		return instance.TooOld(path, needed)
	}
	return nil
}

func isSelf(path string) bool {
	self, _ := os.Executable()
	a, errA := os.Stat(self)
	b, errB := os.Stat(path)
	return errA == nil && errB == nil && os.SameFile(a, b)
}
