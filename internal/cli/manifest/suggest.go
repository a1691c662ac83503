package manifest

import (
	_ "embed"
	"fmt"
	"maps"
	"slices"
	"strings"

	"github.com/toolctl-dev/toolctl"
)

// Suggest returns the candidate that word is most likely a typo of, or "" if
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
	return strings.Join(strings.FieldsFunc(strings.ToLower(word), func(r rune) bool { return strings.ContainsRune("_- ", r) }), "")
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

// synonyms lists, after each word of ours, what Compose, systemd, launchd,
// Kubernetes, pm2 and supervisord call the same thing, folded.
//
//go:embed synonyms.txt
var synonyms string

// suggestWord is Suggest for the manifest's own words.
func suggestWord(word string, candidates []string) string {
	for line := range strings.Lines(synonyms) {
		if words := strings.Fields(line); slices.Contains(candidates, words[0]) && slices.Contains(words, fold(word)) {
			return words[0]
		}
	}
	return Suggest(word, candidates)
}

func isKeyOf(of scope, name string) bool {
	return slices.ContainsFunc(keysOf(&toolctl.Spec{}), func(k key) bool { return k.name == name && k.of&of != 0 })
}

// counterpart says what replaces a key of other tools that has no synonym here.
func counterpart(name string) string {
	switch fold(name) {
	case "prestart", "execstartpre", "beforestart", "before", "setup", "init", "pre", "prerun", "precommand", "build":
		return "declare that command as a [task.NAME], and add its name to needs"
	case "poststart", "execstartpost", "afterstart":
		return "declare that command as a [task.NAME] that needs this daemon"
	case "type", "kind", "oneshot":
		return `for a command that ends, write [task.NAME]; for systemd's Type=notify, write ready = "notify"`
	case "group", "groups", "namespace", "profiles", "tags":
		return `list the members under [group], as in backend = ["db", "api"]`
	}
	return ""
}

func didYouMean(word string) string { return fmt.Sprintf("did you mean %q?", word) }

// unknown reports a key that is not among those below prefix.
func (v value) unknown(keys []key, prefix string) {
	v.doc.err = v.doc.errorAt(v.key, fmt.Sprintf("unknown key %q in %s", v.name(), dotted(v.key[:len(v.key)-1]...)), v.fixUnknown(keys, prefix))
}

func (v value) fixUnknown(keys []key, prefix string) string {
	name, known := v.name(), namesIn(keys, prefix)
	entries, _ := v.raw.(map[string]any)
	near := suggestWord(name, known)
	inner := slices.IndexFunc(keys, func(k key) bool { return strings.HasSuffix(k.name, "."+name) })
	switch {
	case prefix == "systemd." && !v.isTable():
		return "a directive goes in a section, as in systemd.Service." + dotted(name) + " = ..."
	case prefix == "" && v.key[0] == "task" && isKeyOf(daemons, name):
		return "only a daemon has it, so remove it or write [" + dotted("daemon", v.key[1]) + "]"
	case prefix+name == "timeout":
		return "only a task has it, so use start_timeout or write [" + dotted("task", v.key[1]) + "]"
	case prefix == "" && isKeyOf(tasks, name):
		return "only a task has it, so remove it or write [" + dotted("task", v.key[1]) + "]"
	case prefix == "" && counterpart(name) != "":
		return counterpart(name)
	case prefix == "" && inner >= 0 && name != "socket": // sockets is likelier
		return didYouMean(keys[inner].name)
	case near != "":
		return didYouMean(near)
	case prefix == "" && entries["command"] != nil:
		return fmt.Sprintf("a name cannot hold a dot, so write [%s.%s-%s]", v.key[0], v.key[1], name)
	case prefix+name == "name":
		return "remove it, since [" + v.key[0] + ".NAME] gives the name"
	case prefix == "":
		return "remove it, or see the manifest page of the manual for the keys"
	case prefix == "ready." && slices.Contains([]string{"port", "notify", "started"}, name):
		return fmt.Sprintf("write ready = %q", name)
	case prefix+name == "ready.timeout":
		return "set start_timeout on the daemon"
	case slices.Contains(namesIn(keys, ""), name):
		return "move it up, directly under [" + dotted(v.key[:2]...) + "]"
	case len(known) == 1:
		return didYouMean(known[0])
	}
	return "use " + alternatives(known)
}

// unknownAtTop reports a key outside of every daemon.
func (v value) unknownAtTop() {
	fix := "a manifest holds only [daemon.NAME], [task.NAME] and [group] tables, so move it into one or remove it"
	entries, _ := v.raw.(map[string]any)
	first := append(slices.Sorted(maps.Keys(entries)), "NAME")[0]
	switch {
	case entries["command"] != nil || entries["cmd"] != nil:
		fix = "did you mean [" + dotted("daemon", v.name()) + "]?"
	case Suggest(v.name(), strings.Fields("daemon service services process processes program app apps")) != "":
		fix = "did you mean [" + dotted("daemon", first) + "]?"
	case Suggest(v.name(), strings.Fields("task job jobs script scripts")) != "":
		fix = "did you mean [" + dotted("task", first) + "]?"
	case Suggest(v.name(), strings.Fields("group profiles")) != "":
		fix = "did you mean [group]?"
	}
	v.doc.err = v.doc.errorAt(v.key, fmt.Sprintf("unknown key %q", v.name()), fix)
}
