package cli

import (
	"context"
	"errors"
	"fmt"
	"io/fs"
	"maps"
	"os"
	"os/exec"
	"slices"
	"syscall"

	"github.com/toolctl-dev/toolctl/internal/sys/text"
	"github.com/toolctl-dev/toolctl/supervisor"
)

// The statuses with which a shell says that it cannot run a program.
const (
	exitNotExecutable exitStatus = 126
	exitNotFound      exitStatus = 127
)

// exec starts daemons, and then replaces this process with a program.
func (in *invocation) exec(ctx context.Context) error {
	switch {
	case len(in.argv) == 0:
		return in.misuse(`give a command after "--": toolctl exec [NAME...] -- CMD...`)
	case in.flags.as != "" && len(in.args) > 0:
		return in.misuse("--as names the daemon; leave out %q", in.args[0])
	}
	prepare := in.startAndExport
	if in.flags.as != "" {
		prepare = in.startNeedsAndRead
	}
	variables, err := prepare(supervisor.Batch(ctx))
	if err != nil {
		return err
	} else if ctx.Err() != nil {
		return fmt.Errorf("%s was not run: interrupted", in.argv[0])
	}
	for name, value := range variables { // before the lookup, since PATH may be among them
		if err := os.Setenv(name, value); err != nil {
			return fmt.Errorf("cannot set %s: %w", name, err)
		}
	}
	path, err := exec.LookPath(in.argv[0])
	if err == nil || errors.Is(err, exec.ErrDot) {
		err = syscall.Exec(path, in.argv, os.Environ())
	}
	if errors.Is(err, syscall.ENOEXEC) { // a script without "#!", which a shell would run too
		err = syscall.Exec("/bin/sh", append([]string{"sh", path}, in.argv[1:]...), os.Environ())
	}
	if lookup, ok := errors.AsType[*exec.Error](err); ok {
		err = lookup.Err
	}
	failure := &problem{status: exitNotExecutable, err: fmt.Errorf("cannot run %s: %w", in.argv[0], err)}
	if errors.Is(err, exec.ErrNotFound) || errors.Is(err, fs.ErrNotExist) {
		failure.status = exitNotFound
	}
	return failure
}

func (in *invocation) startAndExport(ctx context.Context) (map[string]string, error) {
	c, daemons, err := in.selected()
	if err != nil {
		return nil, err
	}
	all, err := c.withNeeds(daemons)
	if err == nil {
		err = in.launchInOrder("start", all, func(d *daemon) error {
			_, err := d.Start(ctx) // stdout is the program's
			return err
		})
	}
	if err != nil {
		return nil, err
	}
	return in.exports(ctx, daemons)
}

func (in *invocation) startNeedsAndRead(ctx context.Context) (map[string]string, error) {
	c, err := in.declared()
	if err != nil {
		return nil, err
	}
	d, err := c.lookup(in.flags.as)
	if err != nil {
		return nil, err
	}
	err = d.StartNeeds(ctx)
	if in.endProgress(); err != nil {
		return nil, in.cannot("start the needs of", d, err)
	}
	variables, err := d.Environ(ctx)
	return variables, in.cannot("read the variables of", d, err)
}

// exports merges the daemons' exports. It reports each daemon whose exports are not
// known, and still returns the others'.
func (in *invocation) exports(ctx context.Context, daemons []*daemon) (map[string]string, error) {
	merged, source := map[string]string{}, map[string]string{}
	var failures []error
	for _, d := range daemons {
		exports, err := d.Exports(ctx)
		if errors.Is(err, supervisor.ErrPortUnknown) {
			err = &problem{status: exitFailed, err: fmt.Errorf("some exports of %s are left out: %w", d.label, err)}
		} else {
			err = in.cannot("read the exports of", d, err)
		}
		failures = append(failures, in.report(err))
		for name, value := range exports {
			if old, taken := merged[name]; taken && old != value {
				in.warn("%s and %s both export %s; that of %s is used", source[name], d.label, name, d.label)
			}
			merged[name], source[name] = value, d.label
		}
	}
	return merged, errors.Join(failures...)
}

// env prints exports for a shell to evaluate.
func (in *invocation) env(ctx context.Context) error {
	_, daemons, err := in.selected()
	if err != nil {
		return err
	}
	variables, failure := in.exports(ctx, daemons)
	if in.flags.json {
		return errors.Join(failure, printJSONValue(in.console, variables, false))
	}
	for _, name := range slices.Sorted(maps.Keys(variables)) {
		line := "export " + name + "=" + text.Shell(variables[name])
		if in.stdout().width > 0 {
			line = text.Printable(line)
		}
		in.print(line + "\n")
	}
	return failure
}
