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
	Target       target
}

// A target bounds the ratio or, if Absolute, our own figure. The zero target
// marks a row that only informs.
type target struct {
	Relation string
	Bound    float64
	Absolute bool
	// Aim marks a goal that is not a requirement.
	Aim bool
}

func atMost(ratio float64) target  { return target{Relation: "≤", Bound: ratio} }
func atLeast(ratio float64) target { return target{Relation: "≥", Bound: ratio} }
func aim(ratio float64) target     { return target{Relation: "≤", Bound: ratio, Aim: true} }
func limit(ours float64) target    { return target{Relation: "≤", Bound: ours, Absolute: true} }

// linear bounds what an item costs at ten times the size.
var linear = atMost(1.25)

func (r row) verdict() (wanted, result string) {
	t := r.Target
	if t.Relation == "" {
		return "", ""
	}
	wanted, got := fmt.Sprintf("%s %g", t.Relation, t.Bound), r.Ours/r.Theirs
	if t.Absolute {
		wanted, got = wanted+" "+r.Unit, r.Ours
	}
	if t.Aim {
		wanted = "aim: " + wanted
	}
	if t.Relation == "≤" && got <= t.Bound || t.Relation == "≥" && got >= t.Bound {
		return wanted, "met"
	}
	return wanted, "**missed**"
}

func table(rows []row) string {
	var b strings.Builder
	b.WriteString("| Work | Peer | Ours | Peer's | Ratio | Target | Result |\n|---|---|--:|--:|--:|---|---|\n")
	for _, r := range rows {
		ratio := ""
		if r.Theirs != 0 {
			ratio = fmt.Sprintf("%.2f", r.Ours/r.Theirs)
		}
		wanted, result := r.verdict()
		fmt.Fprintf(&b, "| %s | %s | %s %s | %s %s | %s | %s | %s |\n",
			r.Work, r.Peer, figure(r.Ours), r.Unit, figure(r.Theirs), r.Unit, ratio, wanted, result)
	}
	return b.String()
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
	load, _ := os.ReadFile("/proc/loadavg")
	lastMinute, _, _ := strings.Cut(string(load), " ")
	return fmt.Sprintf("%d cores of %s (%s), %.0f GiB, files on %s. %s, %s, %s, %s. Load average before the run: %s.",
		runtime.NumCPU(), strings.TrimLeft(field("/proc/cpuinfo", "model name"), ": \t"), runtime.GOARCH, memory/(1<<20),
		firstLine("findmnt", "--noheadings", "--output", "FSTYPE", "--target", dir),
		strings.Trim(field("/etc/os-release", "PRETTY_NAME="), `"`), firstLine("uname", "-sr"),
		firstLine(systemctl.path, "--version"), runtime.Version(), lastMinute)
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
