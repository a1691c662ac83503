package units

import (
	"context"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"strings"
	"time"

	sd "github.com/coreos/go-systemd/v22/dbus"
	"github.com/godbus/dbus/v5"

	"github.com/toolctl-dev/toolctl/internal/backend/systemd/bus"
	"github.com/toolctl-dev/toolctl/internal/sys/files"
)

// misquoted holds the characters that systemd 252 escapes wrongly in its own copy
// of a transient unit's command, which it reads back at every reload.
const misquoted = "$;"

// StartTransient makes a service of the given name, and its sockets, without
// unit files, and acts as Start does. The manager forgets them once none is
// active. The Spec's Needs are left to the caller.
func (m *Manager) StartTransient(ctx context.Context, unit string, s Service) error {
	return m.transient(ctx, unit, s, false)
}

// ArmTransient is StartTransient that acts as Arm does.
func (m *Manager) ArmTransient(ctx context.Context, unit string, s Service) error {
	return m.transient(ctx, unit, s, true)
}

func (m *Manager) transient(ctx context.Context, unit string, s Service, lazy bool) error {
	s.Spec = s.Spec.WithDefaults()
	if err := errors.Join(checkServiceName(unit), s.check()); err != nil {
		return err
	}
	names := s.Spec.SocketNames()
	switch {
	case s.System:
		return errors.New("a user's manager cannot run a system unit; render and install it")
	case s.Spec.Scheduled():
		return m.armTransientTimer(ctx, unit, s, lazy)
	case lazy && len(names) == 0:
		return errors.New("without a socket nothing could start the daemon later; declare one, or start it now")
	}

	service := s.service(unit)
	service.add("Service", s.writableState(false)...)
	service.keepCommandAtReload(s.Argv)
	var definitions []*definition
	for _, name := range names {
		// A socket finds the service of its own name. Service= is needed only
		// where there are several, and costs a drop-in.
		socket := s.socket(strings.TrimSuffix(unit, ".service")+".socket", name)
		if len(names) > 1 {
			socket.name = socketUnit(unit, name)
			socket.add("Socket", line("Service", unit))
		}
		socket.passThrough(s.Spec, "Socket")
		service.require(socket.name)
		definitions = append(definitions, socket)
	}
	service.passThrough(s.Spec, "Unit", "Service")
	definitions = append(definitions, service)

	err := m.create(ctx, definitions)
	switch {
	case bus.IsError(err, "UnitExists"): // made by an earlier call
	case len(names) == 0:
		return err
	case err != nil:
		return listenError(s.Spec.Sockets[names[0]].String(), err)
	}
	if err != nil || len(names) > 1 {
		if err := m.Arm(ctx, unit); err != nil {
			return errors.Join(err, m.Stop(ctx, unit))
		}
	}
	if lazy {
		return nil
	}
	return m.start(ctx, unit, startUnit(unit))
}

// keepCommandAtReload repeats a misquoted command in the drop-in.
func (d *definition) keepCommandAtReload(argv []string) {
	if start := command("ExecStart", argv); strings.ContainsAny(start.Value, misquoted) {
		d.add("Service", line(start.Name, ""), line(start.Name, start.Value))
	}
}

// create hands the units to the manager, and starts the first.
func (m *Manager) create(ctx context.Context, definitions []*definition) error {
	var all []sd.PropertyCollection
	for _, d := range definitions {
		unit := sd.PropertyCollection{Name: d.name, Properties: []sd.Property{prop("CollectMode", "inactive-or-failed")}}
		dropIn := &definition{name: d.name}
		for _, directive := range d.directives {
			if unit.Properties = append(unit.Properties, directive.properties...); directive.properties == nil {
				dropIn.add(directive.Section, directive)
			}
		}
		if all = append(all, unit); dropIn.directives != nil {
			if err := m.writeDropIn(dropIn.file()); err != nil {
				return err
			}
		}
	}
	err := m.start(ctx, all[0].Name, func(ctx context.Context, c *bus.Conn) (int, error) {
		return c.StartTransientUnitAux(ctx, all[0].Name, "replace", all[0].Properties, all[1:], nil)
	})
	if _, refused := errors.AsType[dbus.Error](err); refused && !bus.IsError(err, "UnitExists") {
		for _, d := range definitions {
			os.RemoveAll(m.dropInDir(d.name))
		}
	}
	return err
}

// dropInDir is beside the manager's own copy of a transient unit, where it
// removes drop-ins together with the unit.
func (m *Manager) dropInDir(unit string) string {
	return filepath.Join(m.dir, "systemd", "transient", unit+".d")
}

func (m *Manager) writeDropIn(f File) error {
	dir, watched := m.dropInDir(f.Name), filepath.Join(m.dir, "systemd", "user")
	if err := errors.Join(files.MkdirAll(dir, 0o755), files.MkdirAll(watched, 0o755)); err != nil {
		return err
	}
	if err := files.Replace(filepath.Join(dir, "10-toolctl.conf"), f.Content, 0o644); err != nil {
		return err
	}
	// The manager lists its directories again only when the time of one has
	// changed, and does not look at that of the transient one.
	return os.Chtimes(watched, time.Time{}, time.Now())
}

// Run starts argv once as a transient service, from "/" and with no input or
// output. It returns the pid, or zero if the process has already ended.
func (m *Manager) Run(ctx context.Context, unit, description string, argv []string) (int, error) {
	if err := errors.Join(checkServiceName(unit), checkArgv(argv)); err != nil {
		return 0, err
	}
	d := &definition{name: unit}
	d.add("Unit", describe(description))
	d.add("Service", word("Type", "exec"), command("ExecStart", argv), word("WorkingDirectory", "/"),
		word("StandardOutput", "null"), word("StandardError", "null"), typed("IgnoreSIGPIPE", "no", false),
		word("KillMode", "process")) // what it forks off lives on, as it would without a manager
	err := m.create(ctx, []*definition{d})
	// The manager may see a quick failure of the program before it sees the exec.
	// Status 203 is the manager's own, for a failed exec.
	if job, ok := errors.AsType[*JobError](err); ok && job.Result == "failed" && job.Exit != "" && job.Exit != "exited with status 203" {
		return 0, nil
	}
	if err != nil && !bus.IsError(err, "UnitExists") {
		return 0, err
	}
	status, err := m.Status(ctx, unit)
	return status.PID, err
}

func checkServiceName(unit string) error {
	if stem, ok := strings.CutSuffix(unit, ".service"); !ok || stem == "" || !onlyAlnumOr(stem, "_-.") {
		return fmt.Errorf(`%q is not a service's name; use letters, digits, _ and -, and end it in ".service"`, unit)
	}
	return nil
}
