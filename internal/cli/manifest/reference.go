package manifest

import (
	"regexp"
	"strconv"
	"strings"

	"github.com/toolctl-dev/toolctl"
)

// KeyHelp describes one key for a terminal.
type KeyHelp struct {
	Name string
	// Values is an example, or the words that it takes, as TOML.
	Values        string
	Help, Default string
	Daemon, Task  bool // the tables that may have it
}

// Reference returns the table of keys as plain text.
func Reference() []KeyHelp {
	// A terminal cannot follow a link, so a sentence that only points elsewhere goes.
	pointer, link := regexp.MustCompile(` See \[[^]]*\]\([^)]*\)\.`), regexp.MustCompile(`\[([^]]*)\]\([^)]*\)`)
	plain := func(markdown string) string {
		return strings.ReplaceAll(link.ReplaceAllString(pointer.ReplaceAllString(markdown, ""), "$1"), "`", "")
	}
	var all []KeyHelp
	for _, k := range keysOf(&toolctl.Spec{}) {
		var values []string
		if k.example != "" {
			values = append(values, k.example)
		}
		for _, word := range k.words {
			if word = strconv.Quote(word); word != k.example {
				values = append(values, word)
			}
		}
		all = append(all, KeyHelp{k.name, strings.Join(values, " | "), plain(k.help), plain(k.def), k.of&daemons != 0, k.of&tasks != 0})
	}
	return all
}
