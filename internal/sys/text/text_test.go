package text

import (
	"os/exec"
	"strings"
	"testing"
	"unicode"
)

func FuzzShell(f *testing.F) {
	for _, word := range []string{"", "plain", "it's", "$(id) `id` $HOME", "a\nb", `end\`, "é *", "A=b", "~", "#"} {
		f.Add(word)
	}
	f.Fuzz(func(t *testing.T, word string) {
		word = strings.ReplaceAll(word, "\x00", "")
		out, err := exec.Command("/bin/sh", "-c", "printf '<%s>' "+Shell(word, "end")).Output()
		if err != nil || string(out) != "<"+word+"><end>" {
			t.Fatalf("%q came back as %q, %v", word, out, err)
		}
	})
}

func TestPrintable(t *testing.T) {
	got := Printable("é\tok \x1b[2J\n\u009b\u202e\xff")
	if want := "é\tok " + `\x1b[2J\n\u009b\u202e\xff`; got != want || strings.ContainsFunc(got[3:], unicode.IsControl) {
		t.Fatalf("got %q, want %q", got, want)
	}
}
