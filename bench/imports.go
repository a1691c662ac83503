package main

import (
	"encoding/json"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"strings"
	"time"

	"github.com/toolctl-dev/toolctl/supervisor"
)

const (
	modules, libraries = 500, 50
	pythonDaemon       = "a Python daemon with 500 modules and 50 libraries"
)

// declarePython writes that daemon's files, if they are not there, and declares it.
func (l *lab) declarePython(name string, settings ...string) error {
	if _, err := os.Stat(l.path("app.py")); err != nil {
		if err := l.writePython(); err != nil {
			return err
		}
	}
	return l.declare(name, []string{python.path, "app.py"}, append(settings, `ready = { log = "^up" }`)...)
}

func (l *lab) writePython() error {
	var app, functions strings.Builder
	for i := range 20 {
		fmt.Fprintf(&functions, "def f%d(items):\n    \"\"\"Returns the items that count.\"\"\"\n    return [x for x in items if x > %d]\n\n", i, i)
	}
	files := map[string]string{"f.c": "int f(void) { return 1; }\n"}
	for i := range modules {
		files[fmt.Sprintf("pkg%d/m%d.py", i/50, i)] = "import os\n" + functions.String()
		fmt.Fprintf(&app, "import pkg%d.m%d\n", i/50, i)
	}
	fmt.Fprintf(&app, "import ctypes, time\nfor i in range(%d): ctypes.CDLL(f'lib/lib{i}.so')\nprint('up', flush=True)\ntime.sleep(1e6)\n", libraries)
	files["app.py"] = app.String()
	for name, text := range files {
		if err := writeFile(l.path(name), []byte(text)); err != nil {
			return err
		}
	}
	if _, _, err := run(gcc.path, "-shared", "-fPIC", "-o", "f.so", "f.c"); err != nil {
		return err
	}
	library, err := os.ReadFile("f.so")
	for i := 0; i < libraries && err == nil; i++ {
		err = writeFile(l.path(fmt.Sprintf("lib/lib%d.so", i)), library)
	}
	return err
}

// writeFile replaces a file, as an editor or a linker does.
func writeFile(path string, data []byte) error {
	return errors.Join(os.MkdirAll(filepath.Dir(path), 0o700), os.WriteFile(path+".new", data, 0o600), os.Rename(path+".new", path))
}

// checkTracked rules out a daemon that was quick because nothing was tracked.
func (l *lab) checkTracked(name string) error {
	if err := errors.Join(l.checkFresh(name), writeFile(l.path("pkg9/m499.py"), nil), writeFile(l.path("lib/lib49.so"), nil)); err != nil {
		return err
	}
	status, err := l.status(name)
	if err == nil && len(status.StaleReasons) != 2 {
		err = fmt.Errorf("after two edits, %s is %q: %q", name, status.Stale, status.StaleReasons)
	}
	return err
}

// warmImports times a warm "toolctl start" of the Python daemon and of the service.
func warmImports(l *lab) ([]row, error) {
	static, err := l.hostAndStart("static")
	if err == nil {
		err = l.declarePython("python")
	}
	if err == nil {
		_, _, err = l.toolctl("start", "--backend", "detached", "python")
	}
	if err != nil {
		return nil, err
	}
	m, err := l.medians(300, command(l.program("toolctl"), "start", "python"), static.expectSameProcess(command(l.program("toolctl"), "start", "static")))
	if err != nil {
		return nil, err
	}
	return []row{{"staleKey: warm `toolctl start` of " + pythonDaemon, "ours, with one static program", m[0], m[1], "ms"}}, l.checkTracked("python")
}

// coldImports times a start until ready. With a supplied key nothing is tracked.
func coldImports(l *lab) ([]row, error) {
	if err := errors.Join(l.declarePython("tracked"), l.declarePython("untracked", `key = { value = "1" }`)); err != nil {
		return nil, err
	}
	start := func(name string) trial {
		return func() (float64, error) {
			took, _, err := l.toolctl("start", "--backend", "detached", name)
			if err == nil {
				_, _, err = l.toolctl("stop", name)
			}
			return milliseconds(took), err
		}
	}
	m, err := l.medians(60, start("tracked"), start("untracked"))
	if err == nil {
		_, _, err = l.toolctl("start", "--backend", "detached", "tracked")
	}
	if err != nil {
		return nil, err
	}
	return []row{{"staleKey: cold `toolctl start` of " + pythonDaemon, "ours, with nothing tracked", m[0], m[1], "ms"}}, l.checkTracked("tracked")
}

// atOnce times a save until the launch of the new program, detached and under systemd.
func atOnce(l *lab) (rows []row, err error) {
	for _, backend := range []string{"detached", "systemd"} {
		if err := l.declarePython(backend, `on_stale = "at-once"`); err != nil {
			return nil, err
		}
		if _, _, err := l.toolctl("start", "--backend", backend, backend); err != nil {
			return nil, err
		}
		m, err := l.medians(20, func() (float64, error) { return l.saveAndAwaitLaunch(backend) })
		if err == nil {
			_, _, err = l.toolctl("stop", backend)
		}
		if err != nil {
			return nil, err
		}
		rows = append(rows, row{"`at-once`: from a save to the launch of " + pythonDaemon + ", " + backend, "", m[0], 0, "ms"})
	}
	return rows, nil
}

func (l *lab) saveAndAwaitLaunch(name string) (float64, error) {
	time.Sleep(500 * time.Millisecond) // a person does not save the moment that it is ready
	saved := time.Now()
	if err := writeFile(l.path("pkg0/m0.py"), fmt.Appendf(nil, "saved = %d\n", saved.UnixNano())); err != nil {
		return 0, err
	}
	time.Sleep(500 * time.Millisecond) // polling would slow the restart down
	var launched time.Time
	err := await(func() error {
		_, out, err := l.toolctl("history", "--json", name)
		var events []supervisor.Event
		if err == nil {
			err = json.Unmarshal([]byte(out), &events)
		}
		if n := len(events); err == nil && n > 1 && events[n-1].State == supervisor.Ready && events[n-2].State == supervisor.Starting && events[n-2].Time.After(saved) {
			launched = events[n-2].Time
			return nil
		}
		return errors.Join(err, errors.New("it has not been restarted"))
	})
	return milliseconds(launched.Sub(saved)), err
}
