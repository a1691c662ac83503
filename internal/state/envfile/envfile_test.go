package envfile

import (
	"errors"
	"io/fs"
	"maps"
	"os"
	"path/filepath"
	"strings"
	"syscall"
	"testing"
	"unicode/utf8"

	"github.com/toolctl-dev/toolctl"
)

func write(t *testing.T, content string) string {
	t.Helper()
	path := filepath.Join(t.TempDir(), ".env")
	if err := os.WriteFile(path, []byte(content), 0o600); err != nil {
		t.Fatal(err)
	}
	return path
}

func TestValues(t *testing.T) {
	for line, want := range map[string]string{
		"A=1":                        "1",
		"  export\tA = 1  ":          "1",
		"A\u00a0=\u00a01":            "1",
		"A=":                         "",
		"A= # nothing":               "",
		`A=""`:                       "",
		"A=two words # comment":      "two words",
		"A=#fff":                     "#fff",
		"A=x#y":                      "x#y",
		"A=a=b==":                    "a=b==",
		"A=it's":                     "it's",
		`A={"k": "v"}`:               `{"k": "v"}`,
		`A=C:\new\`:                  `C:\new\`,
		`A='C:\new\'`:                `C:\new\`,
		`A='it'\''s'`:                "it's",
		`A=" # kept " # dropped`:     " # kept ",
		`A="\n\r\t\"\\\$\d"`:         "\n\r\t\"\\$\\d",
		"A=\"one\n# two\n\nB=3\"":    "one\n# two\n\nB=3",
		"A='one\r\ntwo'":             "one\ntwo",
		"A=$HOME/${B}/$(id)/`id`":    "$HOME/${B}/$(id)/`id`",
		`A="${B}"`:                   "${B}",
		"A=first\nA=last":            "last",
		"# caf\xe9\nA=1 # caf\xe9":   "1",
		"\ufeffA=é\r\n":              "é",
		"\xff\xfeA\x00=\x00\xe9\x00": "é",
		`A="“curly”"`:                "“curly”",
	} {
		got, err := Read(write(t, line))
		if err != nil || !maps.Equal(got, map[string]string{"A": want}) {
			t.Errorf("%q: got %q, %v; want %q", line, got, err, want)
		}
	}
}

func TestErrorsGiveTheLineAndQuoteNothing(t *testing.T) {
	for line, want := range map[string]string{
		"hunter2":            `no "="`,
		"A: hunter2":         `no "="`,
		"hunter2/x==":        "not a variable name",
		"2A=hunter2":         "not a variable name",
		"=hunter2":           "not a variable name",
		"set A=hunter2":      "not a variable name",
		`A="hunter2`:         "never closed",
		`A="hunter2\"`:       "never closed",
		"A='hunter2\nB=1":    "never closed",
		`A="hunter2"hunter2`: "follows the closing quote",
		"A=hunter2\xe9":      "not UTF-8",
		"A=“hunter2”":        "curly quotes",
	} {
		path := write(t, "# comment\r\nOK='one\ntwo'\n\n"+line+"\n")
		_, err := Read(path)
		if err == nil || !strings.HasPrefix(err.Error(), path+":5: ") || !strings.Contains(err.Error(), want) || strings.Contains(err.Error(), "hunter2") {
			t.Errorf("%q: got %v, want line 5 and %q", line, err, want)
		}
	}
}

func TestReadRefusesAPipeWithoutWaiting(t *testing.T) {
	path := filepath.Join(t.TempDir(), ".env")
	if err := syscall.Mkfifo(path, 0o600); err != nil {
		t.Fatal(err)
	}
	if _, err := Read(path); err == nil || !strings.Contains(err.Error(), path+": is a pipe") {
		t.Errorf("got %v", err)
	}
}

func TestDeclared(t *testing.T) {
	spec := toolctl.Spec{
		EnvFiles: []string{write(t, "A=1\nB=1\nC=1\nexport=1"), write(t, ""), write(t, "B=2\nC=2")},
		Env:      map[string]string{"C": "3"},
	}
	got, err := Declared(spec)
	if want := map[string]string{"A": "1", "B": "2", "C": "3", "export": "1"}; err != nil || !maps.Equal(got, want) {
		t.Errorf("got %v, %v; want %v", got, err, want)
	}
	spec.EnvFiles = append(spec.EnvFiles, filepath.Join(t.TempDir(), "absent"))
	if _, err := Declared(spec); !errors.Is(err, fs.ErrNotExist) {
		t.Errorf("with a missing file: got %v", err)
	}
}

func FuzzParse(f *testing.F) {
	for _, seed := range []string{"A=1\nexport B = 'x'\\''y' # c", "A=\"a\\\"\nb\"", "=", "A='", "A=\xff"} {
		f.Add(seed)
	}
	f.Fuzz(func(t *testing.T, text string) {
		vars, _ := parse("f", text)
		var again strings.Builder
		for name, value := range vars {
			if name == "" || !isName(name) || !utf8.ValidString(value) {
				t.Errorf("got %q=%q", name, value)
			}
			again.WriteString(name + `="` + strings.NewReplacer(`\`, `\\`, `"`, `\"`).Replace(value) + "\"\n")
		}
		if got, err := parse("f", again.String()); err != nil || !maps.Equal(got, vars) {
			t.Errorf("written back, %q became %q, %v", vars, got, err)
		}
	})
}
