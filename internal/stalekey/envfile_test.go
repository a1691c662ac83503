package stalekey

import (
	"encoding/binary"
	"strings"
	"testing"
	"unicode/utf16"

	"github.com/toolctl-dev/toolctl/internal/state/envfile"
)

func TestHowAnEnvFileIsSavedDoesNotCount(t *testing.T) {
	const plain = "X=1\nNAME=café 🌍\n"
	crlf := strings.ReplaceAll(plain, "\n", "\r\n")
	wide := func(text string, order binary.AppendByteOrder) string {
		var data []byte
		for _, unit := range utf16.Encode([]rune(text)) {
			data = order.AppendUint16(data, unit)
		}
		return string(data)
	}
	p := newProject(t, "d")
	p.write("bin/d", "")
	p.Spec.EnvFiles = []string{p.at(".env")}
	keyWith := func(saved string) Key {
		p.write(".env", saved)
		var err error
		p.Env, err = envfile.Declared(p.Spec)
		must(t, err)
		return p.key()
	}
	want := keyWith(plain)
	for form, saved := range map[string]string{
		"byte-order mark":   "\ufeff" + plain,
		"CRLF":              crlf,
		"UTF-16LE and CRLF": wide("\ufeff"+crlf, binary.LittleEndian),
		"UTF-16BE":          wide("\ufeff"+plain, binary.BigEndian),
		"no final newline":  strings.TrimSuffix(plain, "\n"),
		"export":            "export X=1\nexport NAME=café 🌍\n",
		"quotes":            "X=\"1\"\nNAME='café 🌍'\n",
		"order and remarks": "# shop\n\nNAME = café 🌍 \nX=1 # one\n",
	} {
		if got := keyWith(saved); got.Sum != want.Sum {
			t.Errorf("%s: the key differs: %q", form, Compare(want, got).Reasons)
		}
	}
	if keyWith("X='1 '\nNAME=café 🌍\n").Sum == want.Sum {
		t.Error("another value has the same key")
	}
}
