package manifest

import (
	"fmt"
	"iter"
	"maps"
	"math"
	"path/filepath"
	"reflect"
	"slices"
	"strconv"
	"strings"
	"time"

	"github.com/toolctl-dev/toolctl/internal/sys/files"
)

// value is one TOML value and the key that leads to it. Its readers record the
// first error in the document and return a zero, so callers need not check each.
type value struct {
	doc     *document
	key     []string
	raw     any
	example string // of a valid value, for messages
}

func (v value) fail(what, fix string) {
	if v.doc.err == nil {
		v.doc.err = v.doc.errorAt(v.key, dotted(v.key...)+": "+what, fix)
	}
}

func (v value) check(err error) {
	if err != nil {
		v.fail(advice(err))
	}
}

func (v value) name() string { return v.key[len(v.key)-1] }

func (v value) isTable() bool {
	_, ok := v.raw.(map[string]any)
	return ok
}

func (v value) wrongType(want string) {
	v.fail("is "+v.kind()+", not "+want, "write it like "+dotted(v.name())+" = "+v.example)
}

func (v value) kind() string {
	switch v.raw.(type) {
	case string:
		return "text"
	case int64:
		return "a number"
	case float64:
		return "a decimal number"
	case bool:
		return "a boolean"
	case time.Time:
		return "a date or time"
	case map[string]any:
		return "a table"
	}
	return "an array"
}

// entries yields a table's values in the order of their keys.
func (v value) entries() iter.Seq2[string, value] {
	table, ok := v.raw.(map[string]any)
	if !ok {
		v.wrongType("a table")
	}
	return func(yield func(string, value) bool) {
		for _, name := range slices.Sorted(maps.Keys(table)) {
			if v.doc.err != nil || !yield(name, value{v.doc, append(slices.Clip(v.key), name), table[name], v.example}) {
				return
			}
		}
	}
}

// items returns an array's values, or the value itself if it is not an array.
func (v value) items() (items []value) {
	array := reflect.ValueOf(v.raw) // the library has two types for arrays
	if array.Kind() != reflect.Slice {
		return []value{v}
	}
	for _, item := range array.Seq2() {
		items = append(items, value{v.doc, v.key, item.Interface(), v.example})
	}
	return items
}

func (v value) text() string {
	text, ok := v.raw.(string)
	if !ok {
		v.wrongType("text")
	}
	return text
}

// word reads text that is not empty.
func (v value) word() string {
	if v.raw == "" {
		v.fail("is empty", "write it like "+v.name()+" = "+v.example)
	}
	return v.text()
}

// texts reads one text or an array of them.
func (v value) texts() (texts []string) {
	_, isArray := v.raw.([]any)
	for _, item := range v.items() {
		if _, ok := item.raw.(string); !ok && isArray {
			v.fail("holds "+item.kind(), "put each item in quotes, as in "+v.example)
		}
		texts = append(texts, item.text())
	}
	return texts
}

// scalar reads text, and takes a number or a boolean as text.
func (v value) scalar() string {
	switch raw := v.raw.(type) {
	case string, bool:
		return fmt.Sprint(raw)
	case int64, float64:
		return v.doc.literal(v.key)
	}
	v.fail("is "+v.kind()+", not text", "put the value in quotes")
	return ""
}

func (v value) boolean() bool {
	b, ok := v.raw.(bool)
	if !ok {
		v.wrongType("true or false")
	}
	return b
}

func (v value) count(least int64) int {
	n, ok := v.raw.(int64)
	switch {
	case !ok:
		v.wrongType("a whole number")
	case n < least:
		v.fail("is too low", fmt.Sprintf("give %d or more, or leave it out", least))
	case n > math.MaxInt32:
		v.fail("is too high", "give a number such as "+v.example)
	}
	return int(n)
}

// numeral reads a number or text as text, for a parser that takes both.
func (v value) numeral(want string) string {
	switch raw := v.raw.(type) {
	case string, int64:
		return fmt.Sprint(raw)
	case float64:
		return strconv.FormatFloat(raw, 'f', -1, 64)
	}
	v.wrongType(want)
	return ""
}

func (v value) resolve(path string) string {
	rest, inRuntimeDir := cutRuntimeDir(path)
	if strings.Contains(rest, "$") {
		v.warn(fmt.Sprintf("the $ in %q is not expanded", path), "a path may start with ~/ or $XDG_RUNTIME_DIR/, and the rest is taken as written")
	}
	resolved, err := absolute(path, filepath.Dir(v.doc.file))
	v.check(err)
	if inRuntimeDir && files.RuntimeDir() == "" {
		v.doc.ownRuntimeDir, _ = runtimeDir() // absolute has reported its error
	}
	return resolved
}

func (v value) path() string { return v.resolve(v.text()) }

func (v value) paths() (paths []string) {
	for _, path := range v.texts() {
		paths = append(paths, v.resolve(path))
	}
	return paths
}

// choice reads one of a few words.
func (v value) choice(words []string) string {
	word, isText := v.raw.(string)
	if slices.Contains(words, word) {
		return word
	}
	what, fix := fmt.Sprintf("%q is not known", word), "use "+alternatives(words)
	if !isText {
		what = "is " + v.kind() + ", not text"
	} else if near := suggestWord(word, words); near != "" {
		fix = didYouMean(near)
	}
	v.fail(what, fix)
	return ""
}

// alternatives writes two or more words as `"a", "b" or "c"`.
func alternatives(words []string) string {
	last := len(words) - 1
	return `"` + strings.Join(words[:last], `", "`) + `" or "` + words[last] + `"`
}
