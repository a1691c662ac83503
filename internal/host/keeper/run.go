package keeper

import (
	"errors"
	"fmt"
	"io"
	"os"
	"strconv"
	"strings"
	"sync"
	"sync/atomic"

	"github.com/toolctl-dev/toolctl"
	"github.com/toolctl-dev/toolctl/internal/host"
	"github.com/toolctl-dev/toolctl/internal/host/fdstore"
	"github.com/toolctl-dev/toolctl/internal/host/policy"
	"github.com/toolctl-dev/toolctl/internal/host/probe"
	"github.com/toolctl-dev/toolctl/internal/stalekey"
	"github.com/toolctl-dev/toolctl/internal/state/instance"
	"github.com/toolctl-dev/toolctl/internal/state/logfile"
	"github.com/toolctl-dev/toolctl/internal/sys/notify"
	"github.com/toolctl-dev/toolctl/internal/sys/proc"
	"github.com/toolctl-dev/toolctl/internal/sys/shell"
	"github.com/toolctl-dev/toolctl/internal/sys/sockets"
)

// run is one launch of the program, with its processes, notify socket, probes
// and deadline.
type run struct {
	*host.Monitor
	spec    toolctl.Spec
	program instance.Program
	key     stalekey.Key
	tracker *stalekey.Tracker
	target  probe.Target
	matcher *logfile.Matcher // for a log probe
	child   *proc.Child
	group   proc.Group
	// main is the child, until the program names another process with MAINPID=.
	main     atomic.Pointer[proc.Child]
	followed sync.Map // the processes that watchProcess has
	messages *notify.Listener
	access   string      // from NOTIFYACCESS=
	notifies atomic.Bool // it has sent a message
	input    *os.File    // the other end of an open stdin, or nil
	output   *os.File
	copied   chan struct{} // closed at the end of its output
	// watchers may still change the outcome, or probeErr, when the run ends.
	watchers sync.WaitGroup
	probeErr error
	// ownSession has the program lead a session.
	ownSession bool
	terminal   *os.File // its input, if set
	all        *runs
	notifyPath string
	reports    *reports
	tail       *logfile.Tail // of a run that starts beside another
}

// start runs the program. Its output is in r.output.
func (r *run) start(set sockets.Set, stored []fdstore.Entry, alone bool, beforeExec func(proc.ID)) (err error) {
	if r.spec.Activation != toolctl.ActivationFDs {
		set = nil
	}
	if alone { // the mode is shared, and another program may count on its own
		if err := set.SetBlocking(); err != nil {
			return err
		}
	}
	names, files := set.Names(), append([]*os.File{nil, nil, nil}, set.Files()...)
	for _, entry := range stored {
		names, files = append(names, entry.Name), append(files, entry.File)
	}
	given, pidVariables := r.protocol(names)
	given["NOTIFY_SOCKET"] = r.notifyPath
	if r.messages, err = notify.Listen(r.notifyPath); err != nil {
		return err
	}
	if files[0] = r.terminal; r.terminal == nil && r.spec.Stdin == toolctl.StdinOpen {
		files[0], r.input, err = os.Pipe()
		defer files[0].Close()
	}
	if err == nil {
		r.output, files[1], err = os.Pipe()
		defer files[1].Close()
	}
	if files[2] = files[1]; err == nil {
		r.child, err = proc.Start(proc.Command{
			Path: r.program.Argv[0], Args: r.program.Argv, Env: instance.Environ(r.program.Env, given), Dir: r.spec.Dir, Files: files, DieWithParent: true,
			PIDVariables: pidVariables, Session: r.ownSession, BeforeExec: beforeExec,
		})
	}
	if err != nil {
		r.input.Close()
		r.output.Close()
		r.messages.Close()
		return err
	}
	r.main.Store(r.child)
	r.group, r.Monitor, r.copied = proc.GroupOf(r.child.ID), host.NewMonitor(r.spec), make(chan struct{})
	return nil
}

// protocol returns the variables that systemd would set for a program that gets
// descriptors with these names, and those that hold its own pid.
func (r *run) protocol(names []string) (given map[string]string, ownPID []string) {
	given = map[string]string{}
	if len(names) > 0 {
		given["LISTEN_FDS"], given["LISTEN_FDNAMES"], ownPID = strconv.Itoa(len(names)), strings.Join(names, ":"), []string{"LISTEN_PID"}
	}
	if r.spec.Watchdog > 0 {
		given["WATCHDOG_USEC"] = strconv.FormatInt(r.spec.Watchdog.Microseconds(), 10)
		// Without the variable any process may ping, as it must under a shell that stays.
		if text, isShell := shell.String(r.spec.Command); !isShell || !shell.Exec(text).Stays {
			ownPID = append(ownPID, "WATCHDOG_PID")
		}
	}
	if limit, chosen := storeLimit(r.spec); chosen && limit > 0 {
		given["FDSTORE"] = strconv.Itoa(limit)
	}
	return given, ownPID
}

// copyOutput copies the program's output to the log, and to echo if that is set.
func (r *run) copyOutput(log *logfile.Writer, echo io.Writer) {
	defer close(r.copied)
	defer r.output.Close()
	var copies []io.Writer
	if r.matcher != nil {
		copies = append(copies, r.matcher)
	}
	if r.tail != nil {
		copies = append(copies, r.tail)
	}
	if echo != nil { // last, since it may fail
		copies = append(copies, echo)
	}
	log.Pump(r.output, io.MultiWriter(copies...))
}

// watch turns what the program does into events, until its notify socket is closed.
func (r *run) watch() {
	r.followed.Store(r.child, true)
	r.messages.Serve(func(m notify.Message) { r.receive(m, r.reports) })
	r.watchers.Go(func() {
		if r.probeErr = r.probeReady(r.Context); r.probeErr != nil {
			return
		}
		if r.messages.Drain(); r.main.Load().ID.Alive() {
			r.Send(policy.Event{Kind: policy.Ready})
		}
	})
	go r.watchProcess(r.child)
}

// watchProcess reports on a process for as long as it is the main one.
func (r *run) watchProcess(process *proc.Child) {
	defer r.followed.Delete(process)
	for {
		select {
		case frozen := <-process.Frozen():
			if r.main.Load() == process {
				r.Send(policy.Event{Kind: map[bool]policy.EventKind{true: policy.Suspended, false: policy.Continued}[frozen]})
			}
		case <-process.Done():
			// Its last message may say that it was ready, or name the next main process.
			if r.messages.Drain(); r.main.Load() == process {
				exit := process.Exit()
				left := exit.Success() && (len(r.group.Members()) > 0 || len(r.orphans(proc.ID{})) > 0)
				r.Send(policy.Event{Kind: policy.Exited, Exit: exit, Orphans: left})
			}
			return
		}
	}
}

// outcome returns why the run is to end, once its Context has ended.
func (r *run) outcome() policy.Outcome {
	r.watchers.Wait()
	end := r.Outcome()
	if errors.Is(end.Cause, policy.ErrNotReady) && r.probeErr != nil {
		end.Cause = fmt.Errorf("%w: %w; raise start_timeout if it needs longer", end.Cause, r.probeErr)
	}
	return end
}
