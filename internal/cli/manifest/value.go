package manifest

import (
	"fmt"
	"iter"
	"maps"
	"math"
	"path/filepath"
	"slices"
	"strconv"
	"strings"
	"time"
)

// value is one TOML value and the key that leads to it. Its readers record the
// first fault in the document and return a zero, so callers need not check each.
type value struct {
	doc *document
	key []string
	raw any
}

func (v value) fail(what, fix string) {
	if v.doc.err == nil {
		v.doc.err = v.doc.errorAt(v.key, dotted(v.key)+": "+what, fix)
	}
}

func (v value) check(err error) {
	if err != nil {
		v.fail(advice(err))
	}
}

func (v value) name() string { return v.key[len(v.key)-1] }

// wrongType fails with an example of a right value.
func (v value) wrongType(want, example string) {
	v.fail("is "+v.kind()+", not "+want, "write it like "+dotted([]string{v.name()})+" = "+example)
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

func (v value) child(name string, raw any) value {
	return value{v.doc, append(slices.Clip(v.key), name), raw}
}

// entries yields a table's values in the order of their keys.
func (v value) entries(example string) iter.Seq2[string, value] {
	table, ok := v.raw.(map[string]any)
	if !ok {
		v.wrongType("a table", example)
	}
	return func(yield func(string, value) bool) {
		for _, name := range slices.Sorted(maps.Keys(table)) {
			if v.doc.err != nil || !yield(name, v.child(name, table[name])) {
				return
			}
		}
	}
}

// items returns an array's values, or the value itself if it is not an array.
func (v value) items() []value {
	array, ok := v.raw.([]any)
	if !ok {
		return []value{v}
	}
	items := make([]value, len(array))
	for i, raw := range array {
		items[i] = value{v.doc, v.key, raw}
	}
	return items
}

func (v value) text(example string) string {
	text, ok := v.raw.(string)
	if !ok {
		v.wrongType("text", example)
	}
	return text
}

// texts reads one text or an array of them.
func (v value) texts(example string) []string {
	_, isArray := v.raw.([]any)
	var texts []string
	for _, item := range v.items() {
		if _, ok := item.raw.(string); !ok && isArray {
			v.fail("holds "+item.kind(), "put each item in quotes, as in "+example)
		}
		texts = append(texts, item.text(example))
	}
	return texts
}

// scalar reads text, and takes a number or a boolean as text.
func (v value) scalar() string {
	switch raw := v.raw.(type) {
	case string:
		return raw
	case bool:
		return strconv.FormatBool(raw)
	case int64, float64:
		return v.doc.literal(v.key)
	}
	v.fail("is "+v.kind()+", not text", "put the value in quotes")
	return ""
}

func (v value) boolean() bool {
	b, ok := v.raw.(bool)
	if !ok {
		v.wrongType("true or false", "true")
	}
	return b
}

func (v value) count(least int64, example string) int {
	n, ok := v.raw.(int64)
	switch {
	case !ok:
		v.wrongType("a whole number", example)
	case n < least:
		v.fail("is too low", fmt.Sprintf("give %d or more, or leave it out", least))
	case n > math.MaxInt32:
		v.fail("is too high", "give a number such as "+example)
	}
	return int(n)
}

// numeral reads a number or text as text, for a parser that takes both.
func (v value) numeral(want, example string) string {
	switch raw := v.raw.(type) {
	case string:
		return raw
	case int64:
		return strconv.FormatInt(raw, 10)
	case float64:
		return strconv.FormatFloat(raw, 'f', -1, 64)
	}
	v.wrongType(want, example)
	return ""
}

// parsed reads a number or text through parse.
func parsed[T any](v value, parse func(string) (T, error), want, example string) T {
	result, err := parse(v.numeral(want, example))
	v.check(err)
	return result
}

func (v value) duration() time.Duration { return parsed(v, parseDuration, "a duration", `"30s"`) }
func (v value) size() int64             { return parsed(v, parseSize, "a size", `"512MiB"`) }

func (v value) resolve(path string) string {
	path, err := absolute(path, filepath.Dir(v.doc.file))
	v.check(err)
	return path
}

func (v value) path(example string) string { return v.resolve(v.text(example)) }

func (v value) paths(example string) []string {
	paths := v.texts(example)
	for i, path := range paths {
		paths[i] = v.resolve(path)
	}
	return paths
}

// choice reads one of a few words.
func choice[T ~string](v value, allowed ...T) T {
	word, isText := v.raw.(string)
	if slices.Contains(allowed, T(word)) {
		return T(word)
	}
	words := make([]string, len(allowed))
	for i, choice := range allowed {
		words[i] = string(choice)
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
