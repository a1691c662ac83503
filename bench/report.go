package main

import (
	"fmt"
	"os"
	"os/exec"
	"runtime"
	"strings"
)

// A row compares us with a peer on one piece of work. Both figures are in Unit.
type row struct {
	Work, Peer   string
	Ours, Theirs float64
	Unit         string
}

const tableHead = "| Work | Peer | Ours | Peer's | Ratio |\n|---|---|--:|--:|--:|\n"

func table(rows []row) string {
	var b strings.Builder
	b.WriteString(tableHead)
	for _, r := range rows {
		theirs, ratio := "", ""
		if r.Peer != "" {
			theirs = figure(r.Theirs) + " " + r.Unit
		}
		if r.Theirs != 0 {
			ratio = fmt.Sprintf("%.2f", r.Ours/r.Theirs)
		}
		fmt.Fprintf(&b, "| %s | %s | %s %s | %s | %s |\n", r.Work, r.Peer, figure(r.Ours), r.Unit, theirs, ratio)
	}
	return b.String()
}

// page is the part of the manual that holds the figures, and figuresHeading their section.
const page, figuresHeading = "docs/performance.md", "\n## Figures\n"

// publish replaces the text of the figures' section in the page at path.
func publish(path, figures string) error {
	text, err := os.ReadFile(path)
	if err != nil {
		return err
	}
	before, rest, _ := strings.Cut(string(text), figuresHeading)
	_, after, found := strings.Cut(rest, "\n## ")
	if !found {
		return fmt.Errorf("%s needs the heading %q, and another section after it", path, strings.TrimSpace(figuresHeading))
	}
	return os.WriteFile(path, []byte(before+figuresHeading+"\n"+figures+"\n## "+after), 0o644)
}

// figure keeps three digits, and never takes an exponent for a large number.
func figure(x float64) string {
	if x >= 100 {
		return fmt.Sprintf("%.0f", x)
	}
	return fmt.Sprintf("%.3g", x)
}

// describeMachine says what the figures were taken on. dir is where files go.
func describeMachine(dir string) string {
	firstLine := func(program string, args ...string) string {
		out, err := exec.Command(program, args...).Output()
		if err != nil {
			return "unknown"
		}
		line, _, _ := strings.Cut(string(out), "\n")
		return line
	}
	memory, _ := procNumber("/proc/meminfo", "MemTotal")
	return fmt.Sprintf("%d cores of %s (%s), %.0f GiB, files on %s. %s, %s, %s, %s.",
		runtime.NumCPU(), strings.TrimLeft(field("/proc/cpuinfo", "model name"), ": \t"), runtime.GOARCH, memory/(1<<20),
		firstLine("findmnt", "--noheadings", "--output", "FSTYPE", "--target", dir),
		strings.Trim(field("/etc/os-release", "PRETTY_NAME="), `"`), firstLine("uname", "-sr"),
		firstLine(systemctl.path, "--version"), runtime.Version())
}

// field returns the rest of the file's first line that begins with prefix.
func field(path, prefix string) string {
	data, _ := os.ReadFile(path)
	for line := range strings.Lines(string(data)) {
		if rest, ok := strings.CutPrefix(line, prefix); ok {
			return strings.TrimSpace(rest)
		}
	}
	return "unknown"
}

// procNumber reads a line such as "Anonymous:  12 kB" of a file in /proc.
func procNumber(path, name string) (n float64, err error) {
	if _, err := fmt.Sscan(field(path, name+":"), &n); err != nil {
		return 0, fmt.Errorf("cannot read %s from %s", name, path)
	}
	return n, nil
}

// megabytes converts the "kB" of /proc.
func megabytes(kibibytes float64) float64 { return kibibytes * 1024 / 1e6 }
