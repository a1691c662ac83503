package manifest

import (
	_ "embed"
	"fmt"
	"path/filepath"
	"regexp"
	"strings"
	"unicode"
	"unicode/utf8"

	"github.com/BurntSushi/toml"

	"github.com/toolctl-dev/toolctl"
	"github.com/toolctl-dev/toolctl/internal/state/envfile"
	"github.com/toolctl-dev/toolctl/internal/sys/textfile"
)

//go:embed starter.toml
var starterTemplate string

const starterExample = `
[daemon.hello]
# Put your own program here, and keep it in the foreground.
# A string is run by /bin/sh; an array is run as it is.
command = "while date; do sleep 10; done"
`

// Starter returns a commented first manifest for dir: the processes of its
// Procfile, or without any an example that runs on every machine.
func Starter(dir string) (content []byte, fromProcfile bool, err error) {
	var processes []process
	procfile := filepath.Join(dir, "Procfile")
	if exists(procfile) {
		text, err := readText(procfile)
		if err != nil {
			return nil, false, err
		}
		if processes, err = parseProcfile(procfile, text); err != nil {
			return nil, false, err
		}
	}
	body := daemonsOf(processes, envLine(dir))
	if fromProcfile = strings.Contains(body, "\n[daemon."); !fromProcfile {
		body += starterExample
	}
	content = []byte(strings.Replace(starterTemplate, "{daemons}", body, 1))
	if len(content) > textfile.MaxSize {
		return nil, false, &Error{File: procfile, What: "would give a manifest of more than 1 MiB", Fix: "move long commands into scripts"}
	}
	return content, fromProcfile, nil
}

// envLine carries over the .env file that Procfile runners read by default.
func envLine(dir string) string {
	const line = `env_file = ".env"`
	path := filepath.Join(dir, ".env")
	if !exists(path) {
		return ""
	}
	if _, err := envfile.Read(path); err != nil {
		return "# " + line + "   # left out: toolctl cannot parse it\n"
	}
	return line + "\n"
}

type process struct{ name, command string }

func parseProcfile(file, text string) (processes []process, err error) {
	lines := map[string]int{}
	for i, line := range strings.Split(text, "\n") {
		if line = strings.TrimSpace(line); line == "" || line[0] == '#' || strings.HasPrefix(line, "//") {
			continue
		}
		fail := func(what, fix string) ([]process, error) {
			return nil, &Error{File: file, Line: i + 1, What: what, Fix: fix}
		}
		name, command, _ := strings.Cut(line, ":")
		name, command = strings.TrimSpace(name), strings.TrimSpace(command)
		switch {
		case !utf8.ValidString(line):
			return fail("is not UTF-8", "save the file as UTF-8")
		case command == "":
			return fail("is not a process", "write NAME: COMMAND on one line")
		case lines[name] > 0:
			return fail(fmt.Sprintf("%q is already declared on line %d", name, lines[name]), "rename or remove one of them")
		}
		if err := (toolctl.Spec{App: app, Name: name, Dir: "/", Command: shell("")}).Validate(); err != nil {
			return fail(advice(err))
		}
		lines[name] = i + 1
		processes = append(processes, process{name, command})
	}
	return processes, nil
}

func daemonsOf(processes []process, envLine string) string {
	var out strings.Builder
	for _, p := range processes {
		if p.name == "release" {
			fmt.Fprintf(&out, "\n# The Procfile's release step runs once, so it is not a daemon:\n# %s\n", quote(p.command))
			continue
		}
		fmt.Fprintf(&out, "\n[daemon.%s]\ncommand  = %s\n%s", p.name, quote(p.command), envLine)
		switch {
		case usesPort(p.command):
			out.WriteString(`port     = "auto"   # a free port, given as $PORT; start waits for it` + "\n")
		case p.name == "web":
			out.WriteString(`port     = "auto"      # a free port, given as $PORT` + "\n")
			out.WriteString(`ready    = "started"   # use "port" if the program listens on $PORT` + "\n")
		}
	}
	return out.String()
}

func usesPort(command string) bool {
	return regexp.MustCompile(`\$\{?PORT\b|\{port\}`).MatchString(command)
}

// quote writes a TOML string in the form that needs the fewest backslashes.
func quote(text string) string {
	if strings.ContainsAny(text, `"\`) && !strings.ContainsFunc(text, func(r rune) bool { return r == '\'' || unicode.IsControl(r) }) {
		return "'" + text + "'"
	}
	quoted, _ := toml.Marshal(text) // a string always encodes
	return string(quoted)
}
