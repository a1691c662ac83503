package main

import (
	"context"
	"encoding/json"
	"errors"
	"flag"
	"fmt"
	"os"
	"os/signal"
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
	{"warm-start", warmStart, nil},
	{"project", projectStart, nil},
	{"warm-connect", warmConnect, nil},
	{"cold-native-detached", coldNativeDetached, nil},
	{"cold-native-transient", coldNativeTransient, nil},
	{"cold-hosted-detached", coldHostedDetached, []peer{startStopDaemon}},
	{"cold-hosted-transient", coldHostedTransient, nil},
	{"kill", killed, []peer{s6}},
	{"status", statusAll, nil},
	{"output", output, nil},
	{"idle", idle, []peer{supervisord, s6}},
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
	runs := flag.Int("runs", 0, "take `n` samples a side, instead of each benchmark's own number (not for idle and store)")
	flag.Parse()
	pattern, err := regexp.Compile(*only)
	chosen := slices.DeleteFunc(slices.Clone(benchmarks), func(b benchmark) bool { return err != nil || !pattern.MatchString(b.name) })
	switch {
	case err != nil:
		exit(2, fmt.Errorf("-only: %w", err))
	case len(chosen) == 0:
		exit(2, fmt.Errorf("-only %q matches none of %s", *only, strings.Join(names, ", ")))
	case *runs < 0 || flag.NArg() > 0:
		exit(2, errors.New("usage: go run . [-only REGEXP] [-runs N], where N is positive"))
	}
	if dir := os.Getenv(labVariable); dir != "" {
		err = measure(chosen[0], dir, *runs)
	} else {
		err = runAll(chosen, *runs)
	}
	if err != nil {
		exit(1, err)
	}
}

func exit(status int, err error) {
	fmt.Fprintln(os.Stderr, "bench:", err)
	os.Exit(status)
}

// runAll runs each benchmark in a session of its own, and prints the table.
func runAll(chosen []benchmark, runs int) (err error) {
	ctx, stop := signal.NotifyContext(context.Background(), syscall.SIGINT, syscall.SIGTERM, syscall.SIGHUP, syscall.SIGPIPE)
	defer stop()
	if err := findPeers(chosen); err != nil {
		return err
	}
	s, err := newSite(ctx)
	if err != nil {
		return err
	}
	defer func() { err = errors.Join(err, s.remove(s.dir)) }()
	machine := describeMachine(s.dir)
	if err := s.build(ctx); err != nil {
		return err
	}
	var rows []row
	var failed []string
	for _, b := range chosen {
		began := time.Now()
		more, err := s.run(ctx, b, runs)
		if ctx.Err() != nil {
			return context.Cause(ctx)
		}
		if err != nil {
			fmt.Fprintf(os.Stderr, "%s: %v\n", b.name, err)
			failed = append(failed, b.name)
			continue
		}
		fmt.Fprintf(os.Stderr, "%s took %.1f s\n", b.name, time.Since(began).Seconds())
		rows = append(rows, more...)
	}
	fmt.Printf("%s\n\n%s", machine, table(rows))
	if len(failed) > 0 {
		return fmt.Errorf("could not measure %s", strings.Join(failed, ", "))
	}
	return nil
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
