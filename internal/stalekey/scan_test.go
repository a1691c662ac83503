package stalekey

import (
	"fmt"
	"slices"
	"strings"
	"testing"
)

// FuzzScan checks that references are found wherever a chunk ends, against a
// search of the whole text.
func FuzzScan(f *testing.F) {
	p := newProject(f)
	base := strings.Repeat("a", hashLen) + "-dep-1.0"
	p.write(base, "")
	root := p.at(base)
	for pad := 0; pad < 3000; pad += 37 {
		f.Add("x@runs-on@@/bin/x\x00%%short-name %"+strings.Repeat("e", hashLen)+"-gone %@", uint16(pad))
	}
	f.Fuzz(func(t *testing.T, template string, pad uint16) {
		input := strings.Repeat(".", int(pad)) + strings.NewReplacer("@", root, "%", p.dir+"/").Replace(template) + strings.Repeat(".", 1500)
		pieces := strings.Split(input, root)
		var got, want []string
		offset := 0
		for _, piece := range pieces[:len(pieces)-1] {
			offset += len(piece)
			want = append(want, fmt.Sprint(offset, root))
		}
		var rest strings.Builder
		h := newHasher(t.Context(), p.dir, "")
		must(t, h.scan(&rest, strings.NewReader(input), make([]byte, 2048), func(offset int64, root string, _ []byte) {
			got = append(got, fmt.Sprint(offset, root))
		}))
		if rest.String() != strings.Join(pieces, "") || !slices.Equal(got, want) {
			t.Errorf("found %q, want %q; left %q", got, want, rest.String())
		}
	})
}

func TestNamedFile(t *testing.T) {
	p := newProject(t)
	p.write("share/d/conf", "")
	p.link("var", "share")
	const nothing = "nothing"
	for after, want := range map[string]string{
		"\x00":                      "",
		"/$file":                    "",
		"/share/d/conf\" --x /usr":  "/share/d/conf",
		"/share/d/confnext/literal": "/share/d/conf",
		"/share//d/%s":              "/share/d",
		"/share/d/../x":             "",
		"/var/d/conf":               "/var",
		"/lib:/usr/lib":             nothing,
	} {
		got, ok := namedFile(p.dir, []byte(after))
		if !ok {
			got = nothing
		}
		if got != want {
			t.Errorf("%q names %q, want %q", after, got, want)
		}
	}
}
