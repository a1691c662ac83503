package asroot

import (
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"strings"
	"syscall"
	"testing"

	"golang.org/x/sys/unix"

	"github.com/toolctl-dev/toolctl/internal/sys/proc"
	"github.com/toolctl-dev/toolctl/supervisor"
)

const noSpace = "no space left on device"

// smallDisk puts the state on a disk of its own. fill leaves no block of it free.
func (p *project) smallDisk() (fill, free func()) {
	p.check(os.Mkdir(p.state, 0o700))
	p.check(unix.Mount("none", p.state, "tmpfs", 0, fmt.Sprintf("nr_blocks=64,mode=700,uid=%d", owner)))
	p.Cleanup(func() { p.check(unix.Unmount(p.state, unix.MNT_DETACH)) })
	filler := filepath.Join(p.state, "filler")
	return func() {
		p.Helper()
		if err := os.WriteFile(filler, make([]byte, 65*os.Getpagesize()), 0o600); !errors.Is(err, syscall.ENOSPC) {
			p.Fatalf("the disk is not full: %v", err)
		}
	}, func() { p.check(os.Remove(filler)) }
}

// expectWholeFiles checks that no write has left an empty or a temporary file.
func (p *project) expectWholeFiles() {
	p.Helper()
	for _, entry := range must(os.ReadDir(string(p.instance()))) {
		if name := entry.Name(); name[0] == '.' || filepath.Ext(name) == ".json" && must(entry.Info()).Size() == 0 {
			p.Errorf("%s is left, with %d bytes", name, must(entry.Info()).Size())
		}
	}
}

func TestDaemonServesAndStopsOnAFullDisk(t *testing.T) {
	isolated(t, func(p *project) {
		fill, free := p.smallDisk()
		p.run("start")
		process := must(proc.Identify(p.ask("pid")))
		fill()
		for range 40 { // twenty times what a pipe holds
			p.ask("say " + strings.Repeat("x", 32<<10))
		}
		p.run("start")

		// Its replacement cannot launch, so it stays.
		p.refuse(owner, noSpace, "restart")
		if st := p.status(); st.State != supervisor.Ready || st.PID != process.PID || p.ask("pid") != process.PID {
			p.Fatalf("after a restart that had to fail: %+v", st)
		}
		p.expectWholeFiles()

		p.run("stop")
		if st := p.status(); st.State != supervisor.Stopped || process.Alive() {
			p.Fatalf("after a stop: %+v", st)
		}
		p.expectWholeFiles()
		free()
		p.run("start")
		p.ask("pid")
	})
}

// A start needs several blocks, and fails at another step for each that it lacks.
func TestStartNamesAFullDiskAtEachStep(t *testing.T) {
	isolated(t, func(p *project) {
		fill, _ := p.smallDisk()
		filler := filepath.Join(p.state, "filler")
		for blocks := int64(0); ; blocks++ {
			p.check(os.RemoveAll(filepath.Dir(string(p.instance()))))
			fill()
			p.check(os.Truncate(filler, must(os.Stat(filler)).Size()-blocks*int64(os.Getpagesize())))
			out, started := p.try(owner, "start")
			if !started && !strings.Contains(out, noSpace) {
				p.Errorf("with %d blocks free, the error does not name its cause: %s", blocks, out)
			}
			p.expectWholeFiles()
			if started {
				p.ask("pid")
			}
			if p.run("stop"); started {
				return
			}
		}
	})
}
