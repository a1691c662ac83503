package main

import (
	"context"
	"encoding/json"
	"errors"
	"flag"
	"fmt"
	"os"
	"os/signal"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
	"syscall"
	"time"
)

// A benchmark yields rows that share a set-up.
type benchmark struct {
	name    string
	measure func(*lab) ([]row, error)
	peers   []peer
}

var benchmarks = []benchmark{
	{"warm-start", warmStart, []peer{gcc}},
	{"project", projectStart, nil},
	{"warm-connect", warmConnect, nil},
	{"cold-native-detached", coldNativeDetached, nil},
	{"cold-native-transient", coldNativeTransient, nil},
	{"cold-hosted-detached", coldHostedDetached, []peer{startStopDaemon}},
	{"cold-hosted-transient", coldHostedTransient, nil},
	{"kill", killed, []peer{s6}},
	{"start-100", startMany, nil},
	{"scale", scale, nil},
	{"output", output, nil},
	{"idle", idle, []peer{supervisord, s6}},
	{"used-keeper", usedKeeper, nil},
	{"proxy", proxy, []peer{socketProxyd}},
	{"key-warm", warmKey, nil},
	{"key-first", firstKey, []peer{openssl}},
	{"imports-warm", warmImports, []peer{python, gcc}},
	{"imports-cold", coldImports, []peer{python, gcc}},
	{"at-once", atOnce, []peer{python, gcc}},
	{"store", store, nil},
}

func main() {
	var names []string
	for _, b := range benchmarks {
		names = append(names, b.name)
	}
	only := flag.String("only", "", "run the benchmarks that match `regexp`: "+strings.Join(names, ", "))
	runs := flag.Int("runs", 0, "take `n` samples a side, instead of each benchmark's own number (not for idle, used-keeper and store)")
	busy := flag.Bool("busy", false, "run although the machine is busy")
	flag.Parse()
	pattern, err := regexp.Compile(*only)
	chosen := slices.DeleteFunc(slices.Clone(benchmarks), func(b benchmark) bool { return err != nil || !pattern.MatchString(b.name) })
	switch {
	case err != nil:
		exit(2, fmt.Errorf("-only: %w", err))
	case len(chosen) == 0:
		exit(2, fmt.Errorf("-only %q matches none of %s", *only, strings.Join(names, ", ")))
	case *runs < 0 || flag.NArg() > 0:
		exit(2, errors.New("usage: go run . [-only REGEXP] [-runs N] [-busy], where N is positive"))
	}
	if dir := os.Getenv(labVariable); dir != "" {
		err = measure(chosen[0], dir, *runs)
	} else {
		err = runAll(chosen, options{runs: *runs, busy: *busy, publish: flag.NFlag() == 0})
	}
	if err != nil {
		exit(1, err)
	}
}

func exit(status int, err error) {
	fmt.Fprintln(os.Stderr, "bench:", err)
	os.Exit(status)
}

// options are those of a whole run.
type options struct {
	runs int
	// busy accepts a busy machine, and publish writes the figures into the manual.
	busy, publish bool
}

// runAll runs each benchmark in a session of its own, and prints the table.
func runAll(chosen []benchmark, o options) (err error) {
	ctx, stop := signal.NotifyContext(context.Background(), syscall.SIGINT, syscall.SIGTERM, syscall.SIGHUP, syscall.SIGPIPE)
	defer stop()
	if err := findPeers(chosen); err != nil {
		return err
	}
	checkIdle := func() error {
		if o.busy {
			return nil
		}
		return requireIdle(ctx, busyShare)
	}
	if err := checkIdle(); err != nil {
		return err
	}
	s, err := newSite(ctx)
	if err != nil {
		return err
	}
	defer func() { err = errors.Join(err, s.remove(s.dir)) }()
	machine := describeMachine(s.dir)
	if o.busy {
		machine += " Other work may have run meanwhile."
	}
	if err := s.build(ctx, chosen); err != nil {
		return err
	}
	var rows []row
	var failures []error
	for _, b := range chosen {
		began := time.Now()
		more, err := s.run(ctx, b, o.runs)
		if ctx.Err() != nil {
			return context.Cause(ctx)
		}
		fmt.Fprintf(os.Stderr, "%s took %.1f s\n", b.name, time.Since(began).Seconds())
		if err != nil {
			failures = append(failures, fmt.Errorf("cannot measure %s: %w", b.name, err))
		}
		if err := checkIdle(); err != nil {
			failures = append(failures, fmt.Errorf("after %s, %w", b.name, err))
			break
		}
		rows = append(rows, more...)
	}
	figures := machine + "\n\n" + table(rows)
	fmt.Print(figures)
	if len(failures) > 0 || !o.publish {
		return errors.Join(failures...)
	}
	fmt.Fprintln(os.Stderr, "writing the figures to", page)
	return publish(filepath.Join(s.source, page), figures)
}

// measure is the half that runs inside a session.
func measure(b benchmark, dir string, runs int) error {
	l, err := newLab(dir, runs)
	if err != nil {
		return err
	}
	rows, err := b.measure(l)
	if err != nil {
		return err
	}
	return json.NewEncoder(os.Stdout).Encode(rows)
}
