package spawn

import (
	"bytes"
	"context"
	"os"
	"strings"
	"testing"
	"time"

	"github.com/toolctl-dev/toolctl/internal/sys/proc"
	"github.com/toolctl-dev/toolctl/internal/testing/testenv"
)

func TestScriptRunsUnderEveryShell(t *testing.T) {
	testenv.EachShell(t, func(t *testing.T, sh string) {
		ctx, cancel := context.WithTimeout(t.Context(), time.Minute)
		defer cancel()
		c := newCommand(t, Detached).shell(`printf '%s\0' "$@" "$A" >words; cat; echo done; until [ -e go ]; do sleep 0.02; done; exit 7`)
		c.Argv, c.Env = append(append(c.Argv, "sh"), awkwardWords()...), []string{"A=it's $x", "UID=5"}
		l, err := c.resolve()
		check(t, err)
		a := &attempt{worker: Worker{Name: "w", Registry: c.Registry, Backend: Detached, id: "shells"}}
		check(t, makeRegistry(c.Registry))
		check(t, a.prepare(l))
		defer a.close()
		script := a.script(l)
		testenv.CheckForOldBash(t, script)
		check(t, os.WriteFile(a.scriptPath(), bytes.Replace(script, []byte("/bin/sh"), []byte(sh), 1), 0o600))

		top, err := proc.Start(proc.Command{Path: sh, Args: []string{sh, a.scriptPath(), recorderArg}, Dir: "/", Session: true})
		check(t, err)
		check(t, a.identify(ctx, top.ID))
		check(t, a.commit())
		a.startPipe.Close()
		a.report.close()
		if a.report.awaitEnd(ctx); ctx.Err() != nil {
			t.Fatal("the command has inherited the report pipe")
		}
		awaitLine(t, c.Output)
		got, err := os.ReadFile(c.Dir + "/words")
		if want := strings.Join(append(awkwardWords(), "it's $x"), "\x00") + "\x00"; string(got) != want {
			t.Errorf("got %q (%v), want %q", got, err, want)
		}
		check(t, os.WriteFile(c.Dir+"/go", nil, 0o600))
		wantEnd(t, a.worker, Exited, 7)
	})
}
