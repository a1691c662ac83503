package manifest

import (
	"errors"
	"fmt"
	"math"
	"strconv"
	"strings"
	"syscall"
	"time"
	"unicode"

	"golang.org/x/sys/unix"

	"github.com/toolctl-dev/toolctl"
)

// ParsePort reads a number, "auto", or a range such as "20000-20999".
func ParsePort(text string) (toolctl.Port, error) {
	if strings.EqualFold(strings.TrimSpace(text), "auto") {
		return toolctl.AutoPort(), nil
	}
	first, last, isRange := strings.Cut(text, "-")
	if !isRange {
		last = first
	}
	low, errLow := strconv.ParseUint(strings.TrimSpace(first), 10, 16)
	high, errHigh := strconv.ParseUint(strings.TrimSpace(last), 10, 16)
	switch {
	case errLow != nil || errHigh != nil || low == 0 || high == 0:
		return toolctl.Port{}, fmt.Errorf(`%q is not a port; write a number from 1 to 65535, "auto", or a range such as "20000-20999"`, text)
	case low > high:
		return toolctl.Port{}, fmt.Errorf(`the range %q is in the wrong order; write "%d-%d"`, text, high, low)
	}
	return toolctl.Port{Min: int(low), Max: int(high)}, nil
}

// ParseReady reads a probe as a flag gives it: notify, port, started, /PATH,
// http:/PATH, socket:PATH, log:REGEXP or command:SCRIPT, where "=" may stand for
// the colon. A socket's path is relative to dir.
func ParseReady(text, dir string) (toolctl.Probe, error) {
	if strings.HasPrefix(text, "/") {
		text = "http:" + text
	}
	n := lengthBefore(text, ":=")
	probe := toolctl.Probe{Kind: toolctl.ProbeKind(text[:n]), Target: text[min(n+1, len(text)):]}
	hasTarget := strings.TrimSpace(probe.Target) != ""
	switch word := text[:n]; {
	case n == len(text) && (word == "notify" || word == "port" || word == "started"), word == "log" && hasTarget:
		return probe, nil
	case word == "http" && strings.HasPrefix(probe.Target, "/") && !strings.HasPrefix(probe.Target, "//"):
		return probe, nil
	case word == "http":
		return toolctl.Probe{}, fmt.Errorf("%q is not a request path; the probe goes to the daemon's own port, so write it like http:/health", text)
	case word == "socket" && hasTarget:
		path, err := absolute(probe.Target, dir)
		return toolctl.Probe{Kind: probe.Kind, Target: path}, err
	case word == "command" && hasTarget:
		return toolctl.Probe{Kind: probe.Kind, Command: shell(probe.Target)}, nil
	}
	if near := suggestWord(text[:n], strings.Fields("notify port started http socket log command")); near != "" && near != text[:n] {
		return toolctl.Probe{}, fmt.Errorf("%q is not a probe; %s", text, didYouMean(near+text[n:]))
	}
	return toolctl.Probe{}, fmt.Errorf("%q is not a probe; use notify, port, started, http:/PATH, socket:PATH, log:REGEXP or command:SCRIPT", text)
}

// A Spec reads zero as "the default", which is not what someone who writes it means.
var errNotPositive = errors.New("must be above zero; raise it, or leave it out")

func parseDuration(text string) (time.Duration, error) {
	var compact string
	for _, word := range strings.Fields(text) {
		if compact != "" && unicode.IsDigit(rune(compact[len(compact)-1])) && !unicode.IsLetter(rune(word[0])) {
			compact += " " // "1 5s" is not "15s"
		}
		if compact += word; len(compact) > 64 {
			return 0, errors.New(`is too long for a duration; write one such as "1h30m"`)
		}
	}
	d, err := time.ParseDuration(compact)
	switch _, isNumber := decimal(compact); {
	case err == nil && d <= 0:
		return 0, errNotPositive
	case isNumber:
		return 0, fmt.Errorf(`%s has no unit; write "%[1]ss" for seconds or "%[1]sms" for milliseconds`, compact)
	case err != nil:
		return 0, fmt.Errorf(`%q is not a duration; write it with ms, s, m or h, such as "30s" or "1h30m"`, text)
	}
	return d, nil
}

// parseSize reads KB, MB and so on as powers of 1000, and KiB and MiB as powers
// of 1024. A lone K or M is binary too, as it is to systemd and Docker.
func parseSize(text string) (int64, error) {
	digits := strings.TrimRightFunc(strings.TrimSpace(text), unicode.IsLetter)
	unit := strings.ToUpper(strings.TrimSpace(text)[len(digits):])
	size, ok := decimal(digits)
	if letter := strings.TrimSuffix(strings.TrimSuffix(unit, "B"), "I"); unit != "" && unit != "B" {
		power, base := 1+strings.Index("KMGT", letter), 1024.0
		if unit == letter+"B" {
			base = 1000
		}
		size, ok = size*math.Pow(base, float64(power)), ok && len(letter) == 1 && power > 0
	}
	switch {
	case !ok || size >= math.MaxInt64:
		return 0, fmt.Errorf(`%q is not a size; write it like "10MB" or "512MiB"`, text)
	case size < 1:
		return 0, errNotPositive
	case size < 1000 && unit == "":
		return 0, fmt.Errorf(`%s would be that many bytes; add a unit, as in "%[1]sMB"`, strings.TrimSpace(digits))
	}
	return int64(math.Round(size)), nil
}

func parseCPU(text string) (float64, error) {
	digits, percent := strings.CutSuffix(strings.TrimSpace(text), "%")
	cores, ok := decimal(digits)
	switch {
	case !ok:
		return 0, fmt.Errorf(`%q is not a share of the CPU; write cores, such as 0.5, or a percentage of one, such as "50%%"`, text)
	case cores == 0:
		return 0, errNotPositive
	case percent:
		return cores / 100, nil
	}
	return cores, nil
}

// decimal reads digits with at most one point, and none of Go's other forms.
func decimal(text string) (float64, bool) {
	text = strings.TrimSpace(text)
	n, err := strconv.ParseFloat(text, 64)
	return n, err == nil && strings.Trim(text, "0123456789.") == "" && !strings.ContainsAny(text, "eExX_")
}

// parseSignal takes names only: the numbers differ between Linux and macOS.
func parseSignal(text string) (syscall.Signal, error) {
	name := strings.TrimPrefix(strings.ToUpper(strings.TrimSpace(text)), "SIG")
	if sig := unix.SignalNum("SIG" + name); sig != 0 {
		return sig, nil
	}
	common := []string{"TERM", "INT", "QUIT", "HUP", "USR1", "USR2", "WINCH", "KILL"}
	near := Suggest(name, common)
	if n, err := strconv.Atoi(name); err == nil {
		near = strings.TrimPrefix(unix.SignalName(syscall.Signal(n)), "SIG")
	}
	if near != "" {
		return 0, fmt.Errorf("%q is not the name of a signal; %s", text, didYouMean(near))
	}
	return 0, fmt.Errorf("%q is not the name of a signal; use one such as %s", text, alternatives(common))
}
