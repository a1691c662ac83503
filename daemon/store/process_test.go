package store

import (
	"bufio"
	"context"
	"errors"
	"fmt"
	"math/rand/v2"
	"os"
	"os/exec"
	"slices"
	"strconv"
	"strings"
	"sync/atomic"
	"syscall"
	"testing"
	"time"
)

// The test binary doubles as the process that is killed, or runs out of space.
func TestMain(m *testing.M) {
	var err error
	switch os.Getenv("STORE_TEST_ROLE") {
	case "":
		os.Exit(m.Run())
	case "victim":
		err = writeUntilKilled(os.Args[1], os.Args[2])
	case "full":
		err = writeUntilFull(os.Args[1])
	}
	if err != nil {
		fmt.Fprintln(os.Stderr, err)
		os.Exit(1)
	}
}

func child(t *testing.T, role string, args ...string) *exec.Cmd {
	self, err := os.Executable()
	must(t, err)
	ctx, cancel := context.WithTimeout(t.Context(), time.Minute)
	t.Cleanup(cancel)
	cmd := exec.CommandContext(ctx, self, args...)
	cmd.Env = append(os.Environ(), "STORE_TEST_ROLE="+role)
	cmd.Stderr = os.Stderr
	return cmd
}

// A counter takes the events 1, 2, 3 and so on, and remembers any other.
type counter struct {
	N     int
	Wrong []int
}

func (c *counter) apply(n int) {
	if c.N++; n != c.N {
		c.Wrong = append(c.Wrong, n)
	}
}

// writeUntilKilled prints the number of each acknowledged event. At its nth step
// it asks to be killed, and either waits there or lets the signal land anywhere.
func writeUntilKilled(dir, seed string) error {
	n, err := strconv.ParseUint(seed, 10, 64)
	if err != nil {
		return err
	}
	random := rand.New(rand.NewPCG(n, 0))
	fatal, wait := 1+random.Int64N(24), random.IntN(2) == 0
	// Appends far outnumber the other steps, so half the victims do not count them.
	spareAppends := random.IntN(2) == 0
	var steps atomic.Int64
	s, err := open(context.Background(), dir, (*counter).apply, Options{CheckpointBytes: 200}, func(name string, do func() error) error {
		if counts := !spareAppends || !slices.Contains(appendSteps, name); counts && steps.Add(1) == fatal {
			fmt.Println(name)
			if wait {
				time.Sleep(time.Minute)
			}
		}
		if strings.HasPrefix(name, "sync") {
			// A kill leaves the kernel's cache alone, so a real fsync would prove no
			// more than this pause, which paces the writers as a quick disk would.
			time.Sleep(time.Millisecond)
			return nil
		}
		return do()
	})
	if err != nil {
		return err
	}
	failed := make(chan error)
	for range 4 {
		go func() {
			for {
				var last int
				if err := s.Update(func(c counter) ([]int, error) {
					last = c.N + 2
					return []int{last - 1, last}, nil
				}); err != nil {
					failed <- err
				} else {
					fmt.Println(last)
				}
			}
		}()
	}
	return <-failed
}

func TestKillsLoseNothingAcknowledged(t *testing.T) {
	dir := newDir(t)
	acknowledged, killedAt := 0, map[string]int{}
	for seed := range 200 {
		cmd := child(t, "victim", dir, strconv.Itoa(seed))
		out, err := cmd.StdoutPipe()
		must(t, err)
		must(t, cmd.Start())
		killed := false
		for lines := bufio.NewScanner(out); lines.Scan(); {
			if n, err := strconv.Atoi(lines.Text()); err == nil {
				acknowledged = max(acknowledged, n)
				continue
			}
			killedAt[lines.Text()]++
			must(t, cmd.Process.Kill())
			killed = true
		}
		if err := cmd.Wait(); !killed {
			t.Fatalf("seed %d: the writer ended by itself: %v", seed, err)
		}

		// Check a copy, so that the next victim meets the files as they were left.
		s, err := open(t.Context(), readImage(t, dir).write(t), (*counter).apply, manual, noSync)
		must(t, err)
		must(t, s.Close())
		s.View(func(c counter) {
			if c.N < acknowledged || c.N%2 != 0 || c.Wrong != nil {
				t.Fatalf("seed %d: recovered %+v after %d acknowledged events", seed, c, acknowledged)
			}
		})
	}
	t.Logf("%d events; killed at %v", acknowledged, killedAt)
	for _, step := range slices.Concat(appendSteps, checkpointSteps) {
		if killedAt[step] == 0 {
			t.Errorf("no kill came at %q", step)
		}
	}
}

// writeUntilFull meets a real short write, which a limit on file size causes
// just as a full disk does. It prints how many events were acknowledged.
func writeUntilFull(dir string) error {
	s, err := Open(context.Background(), dir, push, manual)
	if err != nil {
		return err
	}
	var usual syscall.Rlimit
	if err := syscall.Getrlimit(syscall.RLIMIT_FSIZE, &usual); err != nil {
		return err
	}
	if err := syscall.Setrlimit(syscall.RLIMIT_FSIZE, &syscall.Rlimit{Cur: 500, Max: usual.Max}); err != nil {
		return err
	}
	n := 0
	for err = s.Update(next); err == nil; err = s.Update(next) {
		n++
	}
	if !errors.Is(err, syscall.EFBIG) || len(contents(s)) != n {
		return fmt.Errorf("%d events acknowledged, %d visible: %w", n, len(contents(s)), err)
	}
	fmt.Print(n + 1)
	return errors.Join(syscall.Setrlimit(syscall.RLIMIT_FSIZE, &usual), s.Update(next), s.Close())
}

func TestAShortWriteLosesNothing(t *testing.T) {
	dir := newDir(t)
	out, err := child(t, "full", dir).Output()
	must(t, err)
	n, err := strconv.Atoi(string(out))
	if err != nil || n < 2 {
		t.Fatalf("the writer printed %q", out)
	}
	expectStored(t, dir, upTo(n)...)
}
