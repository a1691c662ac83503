package manifest

import (
	"cmp"
	"fmt"
	"os"
	"regexp"
	"strconv"
	"strings"
	"unicode/utf8"
)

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
		if err := checkName(name); err != nil {
			return fail(advice(err))
		}
		lines[name] = i + 1
		processes = append(processes, process{name, command})
	}
	return processes, nil
}

// usesPort reports whether the command takes its port from toolctl.
func (p process) usesPort() bool {
	return regexp.MustCompile(`\$\{?PORT\b|\{port\}`).MatchString(p.command)
}

// dropsPort reports whether the command removes $PORT, as some of Rails's do.
func (p process) dropsPort() bool {
	return regexp.MustCompile(`\b(unset|-u|--unset)[ =]+PORT\b`).MatchString(p.command)
}

// writtenPorts match the ways in which a command line gives a server its port.
// An address counts only after an option for listening: any other may be that of
// a database.
var writtenPorts = []string{
	`(?:-p|--port|--http-port|--server\.port|-Dserver\.port)[ =]*`,
	`(?:-b|-l|-S|--bind|--listen|--addr|--address|--http|-addr|-listen|-http|-port)[ =]+["']?(?:tcp://)?(?:[\w.\[\]:]*:)?`,
	`(?:runserver|runserver_plus|http\.server)(?: +--?[\w-]+(?: +[\w.:]+)??)* +(?:[\w.\[\]:]*:)?`,
	`["']?(?:0\.0\.0\.0|\[::\]):`,
	`PORT=`,
}

// writtenPort returns the port that the command names, directly or through a
// variable of env, or else zero.
func (p process) writtenPort(env map[string]string) int {
	command := os.Expand(p.command, func(reference string) string {
		name, fallback, _ := strings.Cut(strings.Replace(reference, ":-", "-", 1), "-")
		if name == "PORT" {
			return "$PORT"
		}
		return cmp.Or(env[name], fallback, "$"+name)
	})
	// Earlier commands only prepare for the server, and may name other ports.
	commands := regexp.MustCompile(`&&|;`).Split(strings.TrimRight(command, "; "), -1)
	for _, before := range writtenPorts {
		text := commands[len(commands)-1]
		if before == "PORT=" {
			text = command
		}
		if match := regexp.MustCompile(`(?:^|\s)` + before + `["']?(\d+)(?:$|[\s"';])`).FindStringSubmatch(text); match != nil {
			return portNumber(match[1])
		}
	}
	return 0
}

// portNumber returns zero for text that is not a port.
func portNumber(text string) int {
	n, err := strconv.ParseUint(text, 10, 16)
	if err != nil {
		return 0
	}
	return int(n)
}
