package e2e

import (
	"path/filepath"
	"testing"
)

// atEachStep kills a command before one step after another, until it gets
// through. A short run tries every nth step, from one that the seed picks.
func (w *world) atEachStep(command string, stride int, prepare func(), afterwards func(turn int)) {
	stride = scaled(stride, 1)
	step := 1 + int(seed(w.T))%stride
	defer func() { w.Logf("the last kill of %s was before step %d", command, step) }()
	for turn := 0; ; turn, step = turn+1, step+stride {
		prepare()
		if !w.killAtStep(step, command, "d") {
			if step -= stride; turn < 2 {
				w.Fatalf("%s was killed only %d times", command, turn)
			}
			return
		}
		afterwards(turn)
		w.expectNoDuplicate()
	}
}

// killDuring has a start, a restart and a stop take turns at recovering. A long
// run tries each of them after each step.
func (w *world) killDuring(command string, prepare func()) {
	address, next := tcp(), []string{"start", "stop", "restart"}
	w.declare(`sockets = { a = ` + quote(address) + ` }`)
	w.up()
	for pass := range scaled(1, len(next)) {
		w.atEachStep(command, 5, prepare, func(turn int) {
			verb := next[(pass+turn)%len(next)]
			if w.run(verb, "d"); verb == "stop" {
				w.expectNothingLeft(address)
			} else {
				w.expectServing(address)
			}
		})
	}
	w.run("stop", "d")
	w.expectNothingLeft(address)
}

// killedOn returns the backends of a short run, and in a long run all of them.
func killedOn(more ...backend) []backend {
	if long() {
		return append([]backend{detached}, managed...)
	}
	return append([]backend{detached, transient}, more...)
}

func TestChaosKillsAStartAtEachStep(t *testing.T) {
	hostedAndNative(t, killedOn(), func(w *world) {
		w.killDuring("start", func() { w.run("stop", "d") })
	})
}

func TestChaosKillsARestartAtEachStep(t *testing.T) {
	hostedAndNative(t, killedOn(installed), func(w *world) {
		w.killDuring("restart", func() { w.run("start", "d") })
	})
}

func TestChaosKillsAnInstallAtEachStep(t *testing.T) {
	hostedAndNative(t, []backend{installed}, func(w *world) {
		address := tcp()
		w.declare(`sockets = { a = ` + quote(address) + ` }`)
		for pass := range scaled(1, 2) {
			w.atEachStep("install", 11, func() {
				w.expectUninstall()
				w.run("start", "d")
			}, func(turn int) {
				if (pass+turn)%2 == 0 {
					w.run("start", "d")
					w.expectServing(address)
				}
				w.run("install", "d")
				w.run("start", "d")
				if st := w.expectServing(address); !st.Installed || st.Unit != filepath.Base(w.unitPath()) {
					w.Fatalf("%+v", st)
				}
			})
		}
		w.expectUninstall()
		w.expectNothingLeft(address)
	})
}

func TestChaosKillsAnInstallThatMovesASocketAtEachStep(t *testing.T) {
	backends := []backend{installed}
	if long() {
		backends = installing
	}
	on(t, backends, func(w *world) {
		address, former := tcp(), tcp()
		w.declare(`sockets = { a = ` + quote(address) + ` }`)
		w.run("install")
		for pass := range scaled(1, 3) {
			w.atEachStep("install", 5, func() {
				address, former = former, address
				w.declare(`sockets = { a = ` + quote(address) + ` }`)
			}, func(turn int) {
				switch (pass + turn) % 3 {
				case 0:
					w.run("install")
					w.pidAt(address)
				case 1: // the user changes their mind
					address, former = former, address
					w.declare(`sockets = { a = ` + quote(address) + ` }`)
					fallthrough
				default:
					w.run("start")
					w.expectServing(address)
				}
				w.run("stop")
				w.expectNothingLeft(address, former)
				w.run("install")
			})
		}
	})
}

func TestChaosKillsAnUninstallAtEachStep(t *testing.T) {
	on(t, []backend{installed}, func(w *world) {
		address := tcp()
		w.declare(`sockets = { z = ` + quote(address) + ` }`)
		w.atEachStep("uninstall", 6, func() { w.run("install") }, func(int) {
			w.expectUninstall()
			w.expectNothingLeft(address)
		})
	})
}

// expectUninstall uninstalls the daemon, and checks that none of its files is left.
func (w *world) expectUninstall() {
	w.Helper()
	w.run("uninstall", "d")
	pattern := "*toolctl-" + filepath.Base(w.instanceDir()) + "*"
	for _, dir := range []string{"", "*.wants"} {
		for _, path := range must(filepath.Glob(filepath.Join(filepath.Dir(w.unitPath()), dir, pattern))) {
			if filepath.Base(path)[0] != '.' { // a temporary file, which systemd ignores
				w.Fatalf("uninstall has left %s", path)
			}
		}
	}
}
