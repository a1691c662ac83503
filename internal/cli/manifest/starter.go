package manifest

import (
	"fmt"
	"path/filepath"
	"strings"
	"unicode"
	"unicode/utf8"

	"github.com/toolctl-dev/toolctl"
	"github.com/toolctl-dev/toolctl/internal/state/envfile"
	"github.com/toolctl-dev/toolctl/internal/sys/textfile"
)

const starterHead = `# This project's daemons. Run them with "toolctl start", look at them with
# "toolctl status" and "toolctl logs NAME", and end them with "toolctl stop".
`

const starterExample = `
[daemon.hello]
# Put your own program here, and keep it in the foreground.
# A string is run by /bin/sh; an array is run as it is.
command = "while date; do sleep 10; done"
`

const starterTail = `
# A server, with the keys that are used most:
#
# [daemon.site]
# command  = ["python3", "-m", "http.server", "--bind", "127.0.0.1", "{port}"]
# port     = "auto"           # a free port, given as {port} and $PORT
# ready    = { http = "/" }   # start returns once this answers
# env      = { PYTHONUNBUFFERED = "1" }
# watch    = ["*.py"]         # start restarts it if these have changed
# needs    = []               # daemons that must be ready first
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
	content = []byte(starterHead + body + starterTail)
	if len(content) > textfile.MaxSize {
		return nil, false, &Error{File: procfile, What: "would give a manifest of more than 1 MiB", Fix: "move long commands into scripts"}
	}
	return content, fromProcfile, nil
}

// envLine carries over the .env file that Procfile runners read unasked.
func envLine(dir string) string {
	const line = `env_file = ".env"`
	path := filepath.Join(dir, ".env")
	if !exists(path) {
		return ""
	}
	if _, err := envfile.Read(path); err != nil {
		return "# " + line + "   # left out: toolctl cannot read it as it stands\n"
	}
	return line + "\n"
}

type process struct{ name, command string }

func parseProcfile(file, text string) ([]process, error) {
	var processes []process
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
			fmt.Fprintf(&out, "\n# The Procfile's release step runs once, so it is no daemon:\n# %s\n", quote(p.command))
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
	for _, after := range strings.Split(strings.ReplaceAll(command, "${", "$"), "$PORT")[1:] {
		if after == "" || after[0] == '-' || !isBare(rune(after[0])) {
			return true
		}
	}
	return strings.Contains(command, "{port}")
}

// quote writes a TOML string in the form that needs the fewest backslashes.
func quote(text string) string {
	if strings.ContainsAny(text, `"\`) && !strings.ContainsFunc(text, func(r rune) bool { return r == '\'' || unicode.IsControl(r) }) {
		return "'" + text + "'"
	}
	var out strings.Builder
	for _, r := range text {
		switch {
		case r == '"' || r == '\\':
			out.WriteString(`\` + string(r))
		case unicode.IsControl(r):
			fmt.Fprintf(&out, `\u%04X`, r)
		default:
			out.WriteRune(r)
		}
	}
	return `"` + out.String() + `"`
}
