package manifest

import (
	"fmt"
	"slices"
	"strings"
)

// Suggest returns the candidate that word is most likely a slip for, or "" if
// none is close. Of equally close candidates it returns the first.
func Suggest(word string, candidates []string) string {
	typed := fold(word)
	if typed == "" {
		return ""
	}
	best, least := "", min(max(len(typed)/3, 1), 3)+1
	for _, candidate := range candidates {
		meant := fold(candidate)
		if max(len(typed)-len(meant), len(meant)-len(typed)) >= least {
			continue
		}
		// A word in which every letter must change is another word.
		if d := distance(typed, meant); d < least && d < max(len(typed), len(meant)) {
			best, least = candidate, d
		}
	}
	if best != "" || len(typed) < 3 {
		return best
	}
	if i := slices.IndexFunc(candidates, func(c string) bool { return strings.HasPrefix(fold(c), typed) }); i >= 0 {
		return candidates[i]
	}
	return ""
}

// fold removes the differences between env_file, env-file and EnvFile.
func fold(word string) string {
	return strings.Map(func(r rune) rune {
		if r == '_' || r == '-' || r == ' ' {
			return -1
		}
		return r
	}, strings.ToLower(word))
}

// distance counts the insertions, deletions, changes and swaps of neighbours
// that turn a into b.
func distance(a, b string) int {
	older, old, row := make([]int, len(b)+1), make([]int, len(b)+1), make([]int, len(b)+1)
	for j := range row {
		row[j] = j
	}
	for i := range len(a) {
		older, old, row = old, row, older
		row[0] = i + 1
		for j := range len(b) {
			change := old[j]
			if a[i] != b[j] {
				change++
			}
			row[j+1] = min(change, old[j+1]+1, row[j]+1)
			if i > 0 && j > 0 && a[i] == b[j-1] && a[i-1] == b[j] {
				row[j+1] = min(row[j+1], older[j-1]+1)
			}
		}
	}
	return row[len(b)]
}

// habits lists, after each word of ours, what Compose, systemd, launchd,
// Kubernetes, pm2 and supervisord call the same thing, folded.
const habits = `
command cmd run exec execstart script program programarguments args argv entrypoint start test
description desc
dir cwd workdir workingdir workingdirectory directory chdir
env environment environmentvariables envs vars variables
env_file dotenv environmentfile
pass_env passenvironment inheritenv
port ports expose tcp
sockets socket listen listenstream bind
autostart bootstart runatload enabled wantedby
ready readiness readinessprobe readycheck waitfor type
health healthcheck liveness livenessprobe
watchdog watchdogsec
restart autorestart restartpolicy keepalive
idle idletimeout
needs dependson depends deps dependencies requires after wants
start_timeout timeout timeoutstartsec startuptimeout readytimeout
stop_timeout timeoutstopsec stopgraceperiod killtimeout stopwaitsecs
stop_signal killsignal signal
limits resources ulimits
log logs logging output regexp regex pattern
http url path httpget
every interval period periodseconds
failures retries failurethreshold
memory mem ram memorymax memlimit
cpu cpus cores cpuquota
open_files nofile limitnofile files
max_size size maxbytes
keep count backups maxfiles rotate
never no none false off
always yes true unlessstopped
on-failure onerror
notify systemd sdnotify
login boot
`

// suggestWord is Suggest for the manifest's own words.
func suggestWord(word string, candidates []string) string {
	for line := range strings.Lines(habits) {
		if words := strings.Fields(line); len(words) > 0 && slices.Contains(candidates, words[0]) && slices.Contains(words, fold(word)) {
			return words[0]
		}
	}
	return Suggest(word, candidates)
}

func didYouMean(word string) string { return fmt.Sprintf("did you mean %q?", word) }

// unknown reports a key that is not among the known ones of its table.
func (v value) unknown(known string) {
	if v.doc.err == nil {
		what := fmt.Sprintf("unknown key %q in %s", v.name(), dotted(v.key[:len(v.key)-1]))
		v.doc.err = v.doc.errorAt(v.key, what, v.fixUnknown(known))
	}
}

func (v value) fixUnknown(known string) string {
	name, keys := v.name(), strings.Fields(known)
	table, _ := v.raw.(map[string]any)
	if known == daemonKeys {
		for _, inner := range [][2]string{{"limits", limitsKeys}, {"log", logKeys}, {"health", "every failures"}, {"ready", "http"}} {
			if slices.Contains(strings.Fields(inner[1]), name) {
				return didYouMean(inner[0] + "." + name)
			}
		}
	}
	if near := suggestWord(name, keys); near != "" {
		return didYouMean(near)
	}
	switch {
	case known == daemonKeys && table["command"] != nil:
		return fmt.Sprintf("a name cannot hold a dot, so write [daemon.%s-%s]", v.key[1], name)
	case known == daemonKeys && name == "name":
		return "remove it, since [daemon.NAME] gives the name"
	case known == daemonKeys:
		return "remove it, or see the manifest page of the manual for the keys"
	case known == readyKeys && slices.Contains([]string{"port", "notify", "started"}, name):
		return fmt.Sprintf("write ready = %q", name)
	case known == readyKeys && name == "timeout":
		return "set start_timeout on the daemon"
	case slices.Contains(strings.Fields(daemonKeys), name):
		return "move it up, directly under [" + dotted(v.key[:2]) + "]"
	case len(keys) == 1:
		return didYouMean(known)
	}
	return "use " + alternatives(keys)
}

// unknownAtTop reports a key outside of every daemon.
func (v value) unknownAtTop() {
	fix := "a manifest holds only [daemon.NAME] tables, so move it into one or remove it"
	table, _ := v.raw.(map[string]any)
	if table["command"] != nil || table["cmd"] != nil {
		fix = "did you mean [" + dotted([]string{"daemon", v.name()}) + "]?"
	} else if Suggest(v.name(), strings.Fields("daemon service services process processes program app apps")) != "" {
		fix = "did you mean [daemon.NAME]?"
		for name := range (value{v.doc, v.key, table}).entries("") {
			fix = "did you mean [" + dotted([]string{"daemon", name}) + "]?"
			break
		}
	}
	v.doc.err = v.doc.errorAt(v.key, fmt.Sprintf("unknown key %q", v.name()), fix)
}
