package shell

import (
	"os"
	"os/exec"
	"path/filepath"
	"strconv"
	"strings"
	"testing"

	"github.com/toolctl-dev/toolctl/internal/testing/testenv"
)

// run returns what a string prints, with PID for the shell's own pid. The
// program "prog" prints its pid, $MODE and its arguments.
func run(t *testing.T, shell, dir, text string) string {
	cmd := exec.Command(shell, "-c", text)
	cmd.Dir, cmd.Env = dir, []string{"PATH=" + dir + ":/usr/bin:/bin", "HOME=" + dir, "P=prog"}
	out, err := cmd.CombinedOutput()
	if err != nil {
		t.Errorf("%s -c %q: %v: %s", shell, text, err, out)
	}
	return strings.TrimSpace(strings.ReplaceAll(string(out), strconv.Itoa(cmd.Process.Pid), "PID"))
}

func TestProgramReplacesTheShell(t *testing.T) { testenv.EachShell(t, programReplacesTheShell) }

func programReplacesTheShell(t *testing.T, shell string) {
	dir := t.TempDir()
	if err := testenv.WriteProgram(filepath.Join(dir, "prog"), []byte("#!/bin/sh\necho $$ $MODE \"$@\"\n")); err != nil {
		t.Fatal(err)
	}
	if err := os.WriteFile(filepath.Join(dir, "rc"), []byte("export MODE=rc; fn() { echo function; }"), 0o600); err != nil {
		t.Fatal(err)
	}
	for text, want := range map[string]string{
		`prog a`:                                  "PID a",
		`MODE=dev prog a=b`:                       "PID dev a=b",
		`A="x; y" MODE=$(echo "a)" | cat) prog`:   "PID a)",
		`cd / && MODE='a b' prog 2>&1 </dev/null`: "PID a b",
		`2>&1 MODE=x prog`:                        "PID x",
		"export MODE=e\n# a; b\nprog # c | d\n\n": "PID e",
		"true &&\n  prog \\\n a;":                 "PID a",
		`"$P" "a && b" 'c | d' e\;f`:              "PID a && b c | d e;f",
		`~/prog ${X:-"a;b"} $((1|2)) a#b`:         "PID a;b 3 a#b",
		"prog `echo a; echo b`":                   "PID a b",
		`. ./rc && prog`:                          "PID rc",
		`. ./rc && fn`:                            "function",
		`f() { echo own; }; f`:                    "own",
		`if true; then MODE=i; fi; prog $MODE`:    "PID i",
		`(cd /; true) && prog`:                    "PID",
		`true & env MODE=v prog`:                  "PID v",
		"prog <<'EOF'\nit's; a | b\nEOF\n":        "PID",
		`[ -f nothing ] || prog`:                  "PID",
		`MODE=x exec prog`:                        "PID x",
		`if true; then exec prog; fi`:             "PID",
	} {
		rewritten := Exec(text)
		if got := run(t, shell, dir, rewritten.Text); got != want || rewritten.Stays {
			t.Errorf("%s: %q became %+v and printed %q, want %q", shell, text, rewritten, got, want)
		}
	}
}

func TestStringsThatKeepTheirShell(t *testing.T) {
	for text, warned := range map[string]bool{
		`prog | tee log`:                 true,
		"prog |\n tee log":               true,
		`prog &`:                         true,
		`prog & wait`:                    true,
		`prog; echo done`:                true,
		`(cd web && prog)`:               true,
		`(prog) >log`:                    true,
		`{ prog; }`:                      true,
		`time prog`:                      true,
		`while :; do prog; done`:         true,
		`case a in a) prog;; esac`:       true,
		`exec 2>&1; prog | cat`:          true,
		`trap 'rm pid' EXIT; prog`:       true,
		`trap 'kill $!' TERM; a & wait`:  false,
		`exec prog`:                      false,
		`prog "unclosed`:                 false,
		strings.Repeat(`"$(`, 1_000_000): false,
	} {
		if got := Exec(text); got.Text != text || got.Stays != warned {
			t.Errorf("%.40q: %.60q, %v", text, got.Text, got.Stays)
		}
	}
	for _, text := range []string{`prog || fallback`, `prog; rm -f pid`, `prog && /usr/bin/touch done`} {
		if !Exec(text).Stays {
			t.Errorf("%q: the shell waits for the first command", text)
		}
	}
}

func TestOnlyAPlainCommandNamesItsProgram(t *testing.T) {
	for text, want := range map[string]string{`./a -b >log`: "./a", `PATH=/x a`: "", `make && ./a`: "", `$A`: "", `cd /`: ""} {
		if got := Exec(text).Program; got != want {
			t.Errorf("%q: %q", text, got)
		}
	}
}

func FuzzExec(f *testing.F) {
	f.Add("A=`b` c <<-E \"$(d ')')\" ${e} 2>&1\n\tE\n\\")
	f.Fuzz(func(t *testing.T, text string) {
		if got := Exec(text).Text; len(got) < len(text) {
			t.Errorf("%q became %q", text, got)
		}
	})
}
