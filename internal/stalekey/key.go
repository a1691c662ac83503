// Package stalekey decides whether a running daemon needs a restart.
//
// A [Key] is computed when a daemon is launched, and kept in its memory.
// [Compare] compares it with the Key that a launch would have now. Daemons link
// this package, so it imports nothing of the client side.
package stalekey

import (
	"cmp"
	"crypto/sha256"
	"encoding/hex"
	"fmt"
	"maps"
	"slices"
	"strconv"
	"strings"

	"github.com/toolctl-dev/toolctl/internal/sys/text"
)

// formatVersion increases whenever the same daemon would get a different Sum, so
// that an upgrade of toolctl alone never makes a daemon stale.
const formatVersion = 1

// revision counts the additions to the format. A daemon is compared only on
// what its own revision has recorded. Revision 1 adds Masked and Expanded.
const revision = 1

// Key describes one launch. It is sent in the wire protocol, and holds enough
// to explain a difference after its files are gone. Arguments and the values
// of variables appear only as hashes, apart from the store paths in them.
type Key struct {
	Version  int `json:"version"`
	Revision int `json:"revision,omitempty"`
	// Sum is the hash of all the Parts. It is empty if one could not be read.
	Sum   string `json:"sum,omitempty"`
	Parts []Part `json:"parts,omitempty"`
	// Watched counts the files matched by each entry of Spec.Watch.
	Watched map[string]int `json:"watched,omitempty"`
	// Roots are the store paths whose closures the launch uses.
	Roots []string `json:"roots,omitempty"`
	// Imports are the modules in the key of a task.
	Imports []string `json:"-"`
}

// Part is one thing that a Key covers. Kind and Name identify it across Keys.
type Part struct {
	Kind Kind   `json:"kind"`
	Name string `json:"name,omitempty"`
	// Label names it in messages: a program's path, an argument's option.
	Label string `json:"label,omitempty"`
	// Sum is empty, and Error says why, if the part could not be read.
	Sum   string `json:"sum,omitempty"`
	Error string `json:"error,omitempty"`
	// Masked replaces Sum if store paths in the part hold build IDs or signatures,
	// which it leaves out. Sum stays as older clients and daemons compute it.
	Masked string `json:"masked,omitempty"`
	// Expanded replaces Sum for a variable whose env file refers to others.
	Expanded string `json:"expanded,omitempty"`
	// Entry says that only part of the program's own package counts.
	Entry bool `json:"entry,omitempty"`
	// Shape is the Sum of a text without the store paths that it names.
	Shape string `json:"shape,omitempty"`
	// Members are the store paths of a closure, or the watched files.
	Members []Member `json:"members,omitempty"`
}

// Kind says what a Part is.
type Kind string

// The kinds of Part.
const (
	KindProgram  Kind = "program"  // named by its role: program, interpreter, script or command
	KindSupplied Kind = "supplied" // Spec.Key.Value
	KindArgument Kind = "argument" // named by its position
	KindVariable Kind = "variable"
	KindSetting  Kind = "setting" // named as a manifest spells it
	KindFiles    Kind = "files"   // all of Spec.Watch
)

// Member explains a change in a Part; it never decides one. Its Sum covers its
// own contents only, so a change does not show in all that depend on it.
type Member struct {
	Name   string `json:"name"`
	Sum    string `json:"sum"`
	Masked string `json:"masked,omitempty"`
}

// StorePaths returns the store paths to [Protect] while the daemon runs.
func (k Key) StorePaths() []string { return k.Roots }

// Programs returns the paths of the program, and of its interpreter and script.
func (k Key) Programs() []string {
	var paths []string
	for _, p := range k.of(KindProgram) {
		paths = append(paths, p.Label)
	}
	return paths
}

// asOf returns the key in the form that a revision compares.
func (k Key) asOf(revision int) Key {
	if len(k.Parts) == 0 {
		return k
	}
	// A native daemon built with revision 0 takes an expansion for a variable.
	k.Parts = slices.DeleteFunc(slices.Clone(k.Parts), func(p Part) bool { return p.Kind == KindVariable && isExpansion(p.Name) })
	for i, p := range k.Parts {
		if revision >= 1 {
			k.Parts[i].Sum, k.Parts[i].Members = cmp.Or(p.Expanded, p.Masked, p.Sum), maskedMembers(p.Members)
		}
	}
	k.Sum = sumOfParts(k.Parts)
	return k
}

func maskedMembers(members []Member) []Member {
	masked := make([]Member, len(members))
	for i, m := range members {
		masked[i] = Member{Name: m.Name, Sum: cmp.Or(m.Masked, m.Sum)}
	}
	return masked
}

// ifDifferent returns masked, or "" if it is the same as sum.
func ifDifferent(masked, sum string) string {
	if masked == sum {
		return ""
	}
	return masked
}

// Covers says in sentences what the key covers.
func (k Key) Covers() []string {
	var lines, variables []string
	inTexts := map[Member]bool{}
	for _, p := range k.Parts {
		switch {
		case p.Error != "":
			lines = append(lines, p.title()+", which cannot be read")
		case p.Kind == KindSupplied:
			lines = append(lines, p.title()+", in place of the program")
		case p.Kind == KindProgram && p.Entry:
			lines = append(lines, fmt.Sprintf("%s, the files that it names in its package, and their closure (%s)", p.title(), count(len(p.Members), "store path")))
		case p.Kind == KindProgram && len(p.Members) > 0:
			lines = append(lines, fmt.Sprintf("%s and its closure (%s)", p.title(), count(len(p.Members), "store path")))
		case p.Kind == KindProgram:
			lines = append(lines, "the contents of "+p.title())
		case p.Kind == KindVariable:
			variables = append(variables, p.Name)
		}
		if p.Shape != "" {
			for _, m := range p.Members {
				inTexts[m] = true
			}
		}
	}
	if len(k.Parts) > 0 {
		lines = append(lines, "the arguments, the directory and the other settings")
	}
	if len(variables) > 0 {
		lines = append(lines, "the value of "+strings.Join(variables, ", "))
	}
	if len(inTexts) > 0 {
		lines = append(lines, fmt.Sprintf("the closure of what they name in the Nix store (%s)", count(len(inTexts), "store path")))
	}
	for _, pattern := range slices.Sorted(maps.Keys(k.Watched)) {
		lines = append(lines, fmt.Sprintf("the contents of %s (%s)", pattern, count(k.Watched[pattern], "file")))
	}
	return printable(lines)
}

// title names the part within a sentence.
func (p Part) title() string {
	switch p.Kind {
	case KindProgram:
		return "the " + p.Name + " " + p.Label
	case KindSupplied:
		return "the supplied key"
	case KindFiles:
		return "the watched files"
	case KindArgument:
		if p.Name == "0" {
			return "the path of the command"
		}
		if p.Label != "" {
			return "argument " + p.Name + " (" + p.Label + ")"
		}
		return "argument " + p.Name
	}
	return "the " + string(p.Kind) + " " + p.Name
}

// sumOfParts is empty if a part is unknown.
func sumOfParts(parts []Part) string {
	fields := make([]string, 0, 64)
	for _, p := range parts {
		if p.Sum == "" {
			return ""
		}
		fields = append(fields, string(p.Kind), p.Name, p.Sum)
	}
	return sumOf(fields...)
}

// sumOf hashes fields with their lengths, so that different lists never collide.
func sumOf(fields ...string) string {
	joined := make([]byte, 0, 2048) // stays on the stack for most keys
	for _, field := range fields {
		joined = append(append(strconv.AppendInt(joined, int64(len(field)), 10), ':'), field...)
	}
	sum := sha256.Sum256(joined)
	return string(hex.AppendEncode(joined[:0], sum[:]))
}

// short keeps enough of a sum to tell two versions of one member apart.
func short(sum string) string { return sum[:min(len(sum), 16)] }

func count(n int, noun string) string {
	if n == 1 {
		return "1 " + noun
	}
	return fmt.Sprintf("%d %ss", n, noun)
}

func printable(lines []string) []string {
	for i, line := range lines {
		lines[i] = text.Printable(line)
	}
	return lines
}
