package manifest

import (
	_ "embed"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"unicode"

	"github.com/BurntSushi/toml"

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

// Starter is a commented first manifest.
type Starter struct {
	Content []byte
	// Procfile is the file that its processes come from. If it is empty, the
	// manifest has an example that runs on every machine.
	Procfile string
	Warnings []string
}

// NewStarter returns a manifest for dir with the processes of a Procfile. An
// empty procfile selects Procfile.dev or else Procfile, if dir has one.
func NewStarter(dir, procfile string) (s Starter, err error) {
	for _, name := range []string{"Procfile.dev", "Procfile"} {
		if path := filepath.Join(dir, name); procfile == "" && exists(path) {
			procfile = path
		}
	}
	var processes []process
	if procfile != "" {
		text, err := textfile.Read(procfile)
		if errors.Is(err, fs.ErrNotExist) && !exists(procfile) {
			return s, &Error{File: procfile, What: "does not exist", Fix: "check the path of the Procfile", Err: err}
		} else if err != nil {
			return s, fileError(procfile, err)
		}
		if processes, err = parseProcfile(procfile, text); err != nil {
			return s, err
		}
	}
	body := starterExample
	if len(processes) > 0 {
		envLine, env := s.readEnv(dir)
		s.Procfile, body = procfile, tablesOf(processes, envLine, env)
	} else if procfile != "" {
		s.Warnings = append(s.Warnings, procfile+" declares no process, so the manifest has an example")
	}
	if s.Content = []byte(strings.Replace(starterTemplate, "{daemons}", body, 1)); len(s.Content) > textfile.MaxSize {
		return s, &Error{File: procfile, What: "would give a manifest of more than 1 MiB", Fix: "move long commands into scripts"}
	}
	return s, nil
}

// readEnv returns the manifest's line for the .env file, which Procfile runners
// read by default, and its variables.
func (s *Starter) readEnv(dir string) (line string, env map[string]string) {
	line = `env_file = ".env"`
	path := filepath.Join(dir, ".env")
	if info, err := os.Stat(path); !exists(path) || err == nil && info.IsDir() { // a virtualenv may have that name
		return "", nil
	}
	files, err := envfile.Read(path)
	if err == nil {
		env, _, err = files.Expand(nil, nil)
	}
	if err != nil {
		s.Warnings = append(s.Warnings, fmt.Sprintf("%v; then remove the # before env_file, since .env is left out", err))
		return "# " + line + "   # left out: toolctl cannot read it\n", nil
	}
	return line + "\n", env
}

func tablesOf(processes []process, envLine string, env map[string]string) string {
	// The $PORT of .env goes to web, or without a web to the first that uses it.
	main := slices.IndexFunc(processes, func(p process) bool { return p.name == "web" })
	if main < 0 {
		main = slices.IndexFunc(processes, process.usesPort)
	}
	var out strings.Builder
	for i, p := range processes {
		if p.name == "release" {
			fmt.Fprintf(&out, "\n# Run it with \"toolctl run release\", or before a daemon with needs = \"release\".\n[task.release]\ncommand  = %s\n%s", quote(p.command), envLine)
			continue
		}
		fmt.Fprintf(&out, "\n[daemon.%s]\ncommand  = %s\n%s", p.name, quote(p.command), envLine)
		if _, isSet := env["PYTHONUNBUFFERED"]; !isSet {
			out.WriteString(`env      = { PYTHONUNBUFFERED = "1" }   # so that Python's output is logged at once` + "\n")
		}
		out.WriteString(`stdin    = "open"   # some watchers end when their input does` + "\n")
		out.WriteString(portLines(p, i == main, env))
	}
	return out.String()
}

// portLines returns the keys for the port that a process will listen on.
func portLines(p process, isMain bool, env map[string]string) string {
	port := `port     = "auto"   # a free port, given as $PORT` + "\n"
	if n := portNumber(env["PORT"]); n != 0 && isMain {
		port = fmt.Sprintf("port     = %d   # PORT in .env\n", n)
	}
	switch written := p.writtenPort(env); {
	case isMain && written != 0 && (!p.usesPort() || strings.Contains(p.command, fmt.Sprint("PORT=", written))):
		return fmt.Sprintf("port     = %d   # as in the command\n", written)
	case p.usesPort():
		return port
	case isMain && !p.dropsPort():
		return port + `ready    = "started"   # use "port" if the program listens on $PORT` + "\n"
	}
	return ""
}

// quote writes a TOML string in the form that needs the fewest backslashes.
func quote(text string) string {
	if strings.ContainsAny(text, `"\`) && !strings.ContainsFunc(text, func(r rune) bool { return r == '\'' || unicode.IsControl(r) }) {
		return "'" + text + "'"
	}
	quoted, _ := toml.Marshal(text) // a string always encodes
	return string(quoted)
}
