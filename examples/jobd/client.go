package main

import (
	"cmp"
	"context"
	"crypto/rand"
	"errors"
	"fmt"
	"io"
	"os"
	"strconv"
	"strings"
	"text/tabwriter"
	"time"

	"github.com/toolctl-dev/toolctl/examples/jobd/api"
	"github.com/toolctl-dev/toolctl/supervisor"
)

type client struct{ runner *supervisor.Supervisor }

func (c client) run(ctx context.Context, command string, args []string) error {
	flag := func(name string) bool {
		given := len(args) > 0 && args[0] == name
		if given {
			args = args[1:]
		}
		return given
	}
	switch command {
	case "submit":
		if !flag("--") && len(args) > 0 && strings.HasPrefix(args[0], "-") {
			return errUsage
		}
		return c.submit(ctx, args)
	case "wait":
		return c.wait(ctx, args)
	case "cancel":
		_, err := callWithID(ctx, c.runner.Connect, api.Cancel, args)
		return err
	case "logs":
		pathOnly := flag("--path")
		return c.logs(ctx, args, pathOnly)
	case "stop":
		if flag("--kill") {
			command = "stop --kill"
		}
	}
	if len(args) > 0 {
		return errUsage
	}
	switch command {
	case "list":
		return c.list(ctx)
	case "orphans":
		return c.orphans(ctx)
	case "status":
		return c.status(ctx)
	case "stop":
		return c.runner.Stop(ctx)
	case "stop --kill":
		return c.runner.Kill(ctx)
	case "install":
		installed, err := c.runner.Install(ctx)
		printFiles("wrote", installed.Changed)
		return err
	case "uninstall":
		removed, err := c.runner.Uninstall(ctx)
		printFiles("removed", removed)
		return err
	case "stdio":
		return c.runner.Stdio(ctx, "", os.Stdin, os.Stdout)
	case "help", "--help", "-h":
		fmt.Print(usage)
		return nil
	}
	return errUsage
}

// A dialer is Connect, which starts the daemon, or Attach, which does not.
type dialer func(context.Context) (*supervisor.Conn, error)

// call asks again if the daemon dies before it answers. The library cannot know
// that this is safe, but with jobd's requests it is.
func call[Resp, Req any](ctx context.Context, dial dialer, method string, req Req) (resp Resp, err error) {
	for range 5 {
		var conn *supervisor.Conn
		if conn, err = dial(ctx); err != nil {
			return resp, err
		}
		resp, err = supervisor.Call[Resp](ctx, conn, method, req)
		conn.Close()
		if !errors.Is(err, supervisor.ErrInterrupted) {
			break
		}
	}
	return resp, err
}

func callWithID(ctx context.Context, dial dialer, method string, args []string) (api.Job, error) {
	if len(args) != 1 {
		return api.Job{}, errUsage
	}
	id, err := strconv.Atoi(args[0])
	if err != nil {
		return api.Job{}, fmt.Errorf(`%q is not the id of a job; see "jobd list"`, args[0])
	}
	return call[api.Job](ctx, dial, method, id)
}

func (c client) submit(ctx context.Context, argv []string) error {
	if len(argv) == 0 {
		return errUsage
	}
	dir, err := os.Getwd()
	if err != nil {
		return err
	}
	job, err := call[api.Job](ctx, c.runner.Connect, api.Submit,
		api.Submission{Token: rand.Text(), Argv: raw(argv), Dir: []byte(dir), Env: raw(os.Environ())})
	if err != nil {
		return err
	}
	if job.State == api.Failed {
		return errors.New(job.Error)
	}
	fmt.Println(job.ID)
	return nil
}

func raw(words []string) (raw [][]byte) {
	for _, word := range words {
		raw = append(raw, []byte(word))
	}
	return raw
}

func (c client) wait(ctx context.Context, args []string) error {
	job, err := callWithID(ctx, c.runner.Connect, api.Wait, args)
	if err == nil && job.Code < 0 {
		err = fmt.Errorf("job %d has no exit status: %s", job.ID, cmp.Or(job.Error, "it was lost, as at a reboot"))
	}
	return cmp.Or(err, error(exitStatus(job.Code)))
}

func (c client) logs(ctx context.Context, args []string, pathOnly bool) error {
	job, err := callWithID(ctx, c.runner.Attach, api.Show, args)
	if err != nil {
		return err
	}
	if pathOnly {
		fmt.Println(job.Output)
		return nil
	}
	output, err := os.Open(job.Output)
	if err != nil {
		return fmt.Errorf("job %d (%s) has no output: %w", job.ID, job.State, err)
	}
	defer output.Close()
	_, err = io.Copy(os.Stdout, output)
	return err
}

func (c client) list(ctx context.Context) error {
	jobs, err := call[[]api.Job](ctx, c.runner.Attach, api.List, struct{}{})
	if err != nil {
		return err
	}
	table := tabwriter.NewWriter(os.Stdout, 0, 0, 2, ' ', 0)
	fmt.Fprintln(table, "ID\tSTATE\tSTATUS\tTIME\tCOMMAND")
	for _, job := range jobs {
		status := "-"
		if job.Code >= 0 {
			status = strconv.Itoa(job.Code)
		}
		took := max(0, cmp.Or(job.Ended, time.Now()).Sub(job.Submitted)).Round(time.Second)
		fmt.Fprintf(table, "%d\t%s\t%s\t%s\t%s\n", job.ID, job.State, status, took, job.Title)
	}
	return table.Flush()
}

func (c client) orphans(ctx context.Context) error {
	orphans, err := call[[]api.Orphan](ctx, c.runner.Attach, api.Orphans, struct{}{})
	for _, o := range orphans {
		fmt.Printf("%s: pid %d, since %s\n", o.Name, o.PID, o.Started.Local().Format(time.DateTime))
	}
	return err
}

func (c client) status(ctx context.Context) error {
	status, err := c.runner.Status(ctx)
	if err != nil {
		return err
	}
	fmt.Println("state:", status.State)
	fmt.Println("installed:", status.Installed)
	if status.PID == 0 {
		return exitStatus(3)
	}
	fmt.Println("pid:", status.PID)
	fmt.Println("backend:", status.Backend)
	fmt.Printf("version: %s (%s)\n", cmp.Or(status.Version, "none"), status.Stale)
	return nil
}

func printFiles(verb string, paths []string) {
	for _, path := range paths {
		fmt.Println(verb, path)
	}
}
