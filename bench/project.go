package main

import (
	"fmt"
	"os"
	"strings"
)

// projectStart times a start that has nothing to do in a project of five daemons
// and five tasks, against the same in a project of one daemon.
func projectStart(l *lab) ([]row, error) {
	const size = 5
	const daemon = "[daemon.d%d]\ncommand = [\"/bin/sleep\", \"infinity\"]\nready = { command = [\"true\"] }\n"
	files := map[string]string{"one/toolctl.toml": fmt.Sprintf(daemon, 0)}
	for i := range size {
		trigger := fmt.Sprintf(`watch = "input%d"`, i)
		if i == 0 {
			trigger = `creates = "output0"`
		}
		files[fmt.Sprint("project/input", i)] = "some text\n"
		files["project/toolctl.toml"] += fmt.Sprintf("[task.t%d]\ncommand = [\"touch\", \"output%[1]d\"]\n%s\n", i, trigger) + fmt.Sprintf(daemon, i)
		// All need the first daemon, as they would a database.
		if needs := fmt.Sprintf(`needs = ["t%d", "d0"]`, i); i > 0 {
			files["project/toolctl.toml"] += needs + "\n"
		} else {
			files["project/toolctl.toml"] += "needs = \"t0\"\n"
		}
	}
	for name, content := range files {
		dir, _, _ := strings.Cut(name, "/")
		if err := os.MkdirAll(l.path(dir), 0o700); err != nil {
			return nil, err
		}
		if err := os.WriteFile(l.path(name), []byte(content), 0o600); err != nil {
			return nil, err
		}
	}
	var trials []trial
	for _, project := range []struct {
		dir            string
		daemons, tasks int
	}{{"project", size, size}, {"one", 1, 0}} {
		args := []string{"start", "--config", l.path(project.dir + "/toolctl.toml")}
		if _, _, err := run(l.program("toolctl"), args...); err != nil {
			return nil, err
		}
		trials = append(trials, func() (float64, error) {
			took, out, err := run(l.program("toolctl"), args...)
			if err == nil && (strings.Count(out, "(already running)") != project.daemons || strings.Count(out, "(up to date)") != project.tasks) {
				err = fmt.Errorf("not everything was fresh:\n%s", out)
			}
			return milliseconds(took), err
		})
	}
	m, err := l.medians(300, trials...)
	if err != nil {
		return nil, err
	}
	return []row{{"`toolctl start` of five daemons and five tasks, all fresh", "ours of one daemon", m[0], m[1], "ms"}}, nil
}
