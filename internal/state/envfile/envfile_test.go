package envfile

import (
	"errors"
	"fmt"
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

func read(paths ...string) (vars map[string]string, warnings []string, err error) {
	files, err := Read(paths...)
	if err != nil {
		return nil, nil, err
	}
	return files.Expand(map[string]string{"HOME": "/h", "EMPTY": "", "OVER": "below"}, map[string]string{"OVER": "above"})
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
		`A='it\'s'`:                  "it's",
		`A='\'a\' b\'' # c`:          "'a' b'",
		`A='a\'\''b'`:                `a\'b`,
		`A='no. \'#1\''`:             "no. '#1'",
		"A: b":                       "b",
		"A:":                         "",
		"A: 'b=c: d'":                "b=c: d",
		"A=b: c":                     "b: c",
		`A="${B}"`:                   "${B}",
		"A=first\nA=last":            "last",
		"# caf\xe9\nA=1 # caf\xe9":   "1",
		"\ufeffA=é\r\n":              "é",
		"\xff\xfeA\x00=\x00\xe9\x00": "é",
		`A="“curly”"`:                "“curly”",
	} {
		got, _, err := read(write(t, line))
		if err != nil || !maps.Equal(got, map[string]string{"A": want}) {
			t.Errorf("%q: got %q, %v; want %q", line, got, err, want)
		}
	}
}

func TestErrorsGiveTheLineAndQuoteNothing(t *testing.T) {
	for line, want := range map[string]string{
		"hunter2":            `no "="`,
		"A:hunter2":          `no "="`,
		"hunter2/x==":        "a variable name",
		"=hunter2":           "a variable name",
		"set A=hunter2":      "a variable name",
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

func TestNames(t *testing.T) {
	got, _, err := read(write(t, "discovery.type=single-node\nOPTION-B=x\n2FA=y\nA=${discovery.type} ${OPTION-B}"))
	if want := map[string]string{"discovery.type": "single-node", "OPTION-B": "x", "2FA": "y", "A": "single-node x"}; err != nil || !maps.Equal(got, want) {
		t.Errorf("got %q, %v", got, err)
	}
}

func TestExpansion(t *testing.T) {
	first := write(t, "B=1\nOVER=file\nDOLLAR='${B}'")
	for _, c := range []struct{ value, want, warning string }{
		{`"pg://localhost:${B}/shop"`, "pg://localhost:1/shop", ""},
		{`${HOME}/${B}${B}`, "/h/11", ""},
		{`${OVER}`, "above", ""},
		{`${DOLLAR}`, "${B}", ""},
		{`${B:-x} ${C:-x y} ${EMPTY:-x} ${C:-}`, "1 x y x ", ""},
		{`${EMPTY-x}${C-y}`, "y", ""},
		{`${C:-${D:-${B}}}`, "1", ""},
		{`${C:-{"a": 1}}`, `{"a": 1}`, ""},
		{`'${B} $B $(id)'`, "${B} $B $(id)", ""},
		{`"\${B} \$B \\${B}"`, `${B} $B \1`, ""},
		{`\${B} C:\$Bin`, `${B} C:\$Bin`, ""},
		{`5$ $2y$10 $`, "5$ $2y$10 $", ""},
		{`hunter2${C}`, "hunter2${C}", "refers to ${C}"},
		{`${LATER}`, "${LATER}", "refers to ${LATER}"},
		{`a$hunter2`, "a$hunter2", "without braces"},
		{`"$B"`, "$B", "without braces"},
		{`$(hunter2)`, "$(hunter2)", "not run"},
		{`${B:+hunter2}`, "${B:+hunter2}", "not expanded"},
		{`${hunter2`, "${hunter2", "not expanded"},
		{`${}`, "${}", "not expanded"},
		{"`hunter2`", "`hunter2`", "backtick"},
	} {
		path := write(t, "\nA="+c.value+"\nLATER=1\nOVER=$UNUSED")
		got, warnings, err := read(first, path)
		warning := strings.Join(warnings, "\n")
		if err != nil || got["A"] != c.want {
			t.Errorf("%s: got %q, %v; want %q", c.value, got["A"], err, c.want)
		}
		if (warning == "") != (c.warning == "") || warning != "" && !strings.HasPrefix(warning, path+":2: A ") || !strings.Contains(warning, c.warning) || strings.Contains(warning, "hunter2") {
			t.Errorf("%s: got the warning %q, want %q", c.value, warning, c.warning)
		}
	}
}

func TestExpansionIsBounded(t *testing.T) {
	doubling := "A0=xxxxxxxx\n"
	for i := range 60 {
		doubling += fmt.Sprintf("A%d=${A%d}${A%[2]d}\n", i+1, i)
	}
	wide := "A=" + strings.Repeat("x", 400_000) + "\nB=" + strings.Repeat("${A}", 100_000)
	for _, content := range []string{doubling, wide} {
		if _, _, err := read(write(t, content)); err == nil || !strings.Contains(err.Error(), "more than 1 MiB") {
			t.Errorf("got %v", err)
		}
	}
	for _, value := range []string{strings.Repeat("${", 100_000), strings.Repeat("${C:-", 50_000) + strings.Repeat("}", 50_000)} {
		if _, warnings, err := read(write(t, "A="+value)); err != nil || len(warnings) != 1 {
			t.Errorf("got %d warnings and %v", len(warnings), err)
		}
	}
}

func TestDeclaredKeepsValuesAsWrittenBesideTheirExpansion(t *testing.T) {
	got, err := Declared(toolctl.Spec{
		EnvFiles: []string{write(t, "A=1\nB=${A}${HOME}${E}\nA=2\nC='${A}'\nE=${A}")},
		Env:      map[string]string{"E": "e"},
	})
	want := map[string]string{"A": "2", "B": "${A}${HOME}${E}", "${B}": "1${HOME}e", "C": "${A}", "${C}": "${A}", "E": "e"}
	if err != nil || !maps.Equal(got, want) {
		t.Errorf("got %q, %v", got, err)
	}
}

func FuzzParse(f *testing.F) {
	for _, seed := range []string{"A=1\nexport B = 'x'\\''y' # c", "A=\"a\\\"\nb\"", "=", "A='", "A=\xff", "A=1\nB: ${A:-${C}}${"} {
		f.Add(seed)
	}
	f.Fuzz(func(t *testing.T, text string) {
		files, _ := parse("f", strings.ReplaceAll(text, "\x00", ""))
		vars, _, _ := files.Expand(nil, nil)
		var again strings.Builder
		for name, value := range vars {
			if name == "" || strings.Contains(value, plainDollar) || !utf8.ValidString(value) {
				t.Errorf("got %q=%q", name, value)
			}
			again.WriteString(name + `="` + strings.NewReplacer(`\`, `\\`, `"`, `\"`, "$", `\$`).Replace(value) + "\"\n")
		}
		files, err := parse("f", again.String())
		if got, _, _ := files.Expand(nil, nil); err != nil || !maps.Equal(got, vars) {
			t.Errorf("written back, %q became %q, %v", vars, got, err)
		}
	})
}
