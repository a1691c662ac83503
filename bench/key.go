package main

import (
	"bytes"
	"errors"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"syscall"
	"time"
)

// warmKey times a warm "toolctl start" of the service, and of a copy that is
// padded to 200 MB.
func warmKey(l *lab) ([]row, error) {
	code, err := os.ReadFile(l.program("service"))
	if err != nil {
		return nil, err
	}
	var trials []trial
	sizes := map[string]int{"large": 200e6, "small": len(code)}
	for _, name := range []string{"large", "small"} {
		s := l.service(name)
		s.command[0] = l.path(name)
		if err := errors.Join(os.WriteFile(s.command[0], repeatTo(code, sizes[name]), 0o700), l.declare(name, s.command, `ready = "notify"`)); err != nil {
			return nil, err
		}
		trials = append(trials, s.expectSameProcess(command(l.program("toolctl"), "start", name)))
	}
	syscall.Sync()
	if _, _, err := l.toolctl("start", "--backend", "detached"); err != nil {
		return nil, err
	}
	m, err := l.medians(200, trials...)
	if err != nil {
		return nil, err
	}
	peer := fmt.Sprintf("ours, with a %.0f MB program", float64(len(code))/1e6)
	return []row{{"staleKey: warm `toolctl start` with a 200 MB program", peer, m[0], m[1], "ms"}},
		errors.Join(l.checkFresh("large"), l.checkFresh("small"))
}

func repeatTo(data []byte, size int) []byte { return bytes.Repeat(data, size/len(data)+1)[:size] }

// packageSize is that of each store path in a closure.
const packageSize = 10_000_000

// firstKey times "toolctl key", which uses no cache, on a closure whose files
// are in the page cache. openssl is handed the same files; we find them by
// scanning for references. Peak memory is taken in runs of its own.
func firstKey(l *lab) ([]row, error) {
	chain, err := l.makeClosure(100)
	if err != nil {
		return nil, err
	}
	const small, large = 10, 100
	ours := func(n int) []string { return []string{l.program("toolctl"), "key", chain[n-1]} }
	theirs := func(n int) []string { return append([]string{openssl.path, "dgst", "-sha256"}, chain[:n]...) }

	// The farthest file changes before each sample, so an answer that was seen
	// before has not covered the closure.
	seen := map[string]bool{}
	speed := func(n int, command func(int) []string) trial {
		return func() (float64, error) {
			if err := stamp(chain[0], len(seen)); err != nil {
				return 0, err
			}
			argv := command(n)
			took, out, err := run(argv[0], argv[1:]...)
			if err == nil && seen[out] {
				err = fmt.Errorf("%s missed a change in %s", argv[0], chain[0])
			}
			seen[out] = true
			return megabytesPerSecond(n*packageSize, took), err
		}
	}
	m, err := l.medians(5, speed(small, ours), speed(small, theirs), speed(large, ours), speed(large, theirs))
	if err != nil {
		return nil, err
	}
	ourPeak, err1 := peakMemory(ours(large))
	theirPeak, err2 := peakMemory(theirs(large))
	const peer = "`openssl dgst -sha256`"
	return []row{
		{"staleKey: first hash of a 100 MB closure", peer, m[0], m[1], "MB/s"},
		{"staleKey: first hash of a 1 GB closure", peer, m[2], m[3], "MB/s"},
		{"staleKey: first hash of 1 GB, per MB", "ours of 100 MB, per MB", 1e3 / m[2], 1e3 / m[0], "ms"},
		{"staleKey: peak memory for 1 GB", peer, ourPeak, theirPeak, "MB"},
	}, errors.Join(err1, err2)
}

// makeClosure lays out a Nix store of n packages. Each is one file of real
// machine code that refers to the one before. It returns the files.
func (l *lab) makeClosure(n int) (chain []string, err error) {
	code, err := os.ReadFile(l.program("toolctl"))
	if err != nil {
		return nil, err
	}
	content := repeatTo(code, packageSize)
	for i := range n {
		path := l.path(fmt.Sprintf("store/%032d-package-1/bin/program", i))
		if err := errors.Join(os.MkdirAll(filepath.Dir(path), 0o755), os.WriteFile(path, content, 0o755)); err != nil {
			return nil, err
		}
		chain = append(chain, path)
		copy(content[packageSize/2:], "\x00"+path+"\x00")
	}
	syscall.Sync()
	return chain, os.Setenv("NIX_STORE_DIR", l.path("store"))
}

// stamp writes n over the last bytes of a package.
func stamp(path string, n int) error {
	f, err := os.OpenFile(path, os.O_WRONLY, 0)
	if err != nil {
		return err
	}
	_, err = f.WriteAt(fmt.Appendf(nil, "%08d", n), packageSize-8)
	return errors.Join(err, f.Close())
}

// peakMemory polls the resident high-water mark until the command exits. The
// figure from wait4 would include this process's own memory, from before the exec.
func peakMemory(argv []string) (float64, error) {
	cmd := exec.Command(argv[0], argv[1:]...)
	if err := cmd.Start(); err != nil {
		return 0, err
	}
	var peak float64
	for {
		time.Sleep(time.Millisecond)
		now, err := procNumber(fmt.Sprintf("/proc/%d/status", cmd.Process.Pid), "VmHWM")
		if err != nil && peak == 0 {
			return 0, errors.Join(err, cmd.Wait())
		} else if err != nil {
			return megabytes(peak), cmd.Wait()
		}
		peak = now
	}
}
