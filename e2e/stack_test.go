package e2e

import (
	"encoding/json"
	"fmt"
	"io"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
	"sync"
	"testing"

	"github.com/toolctl-dev/toolctl/internal/testing/testenv"
	"github.com/toolctl-dev/toolctl/internal/testing/testenv/launchdtest"
	"github.com/toolctl-dev/toolctl/supervisor"
)

func stackSource() string { return filepath.Join(testenv.Root(), "examples", "stack") }

// warmGoCache compiles the standard library once, for all checkouts of the stack.
var warmGoCache = sync.OnceValue(func() error {
	settings := filepath.Join(must(os.UserConfigDir()), "go", "env") // a task gets HOME, and no other variable of ours
	if err := os.MkdirAll(filepath.Dir(settings), 0o700); err != nil {
		return err
	}
	if err := os.WriteFile(settings, []byte("CGO_ENABLED=0\nGOFLAGS=-buildvcs=false '-gcflags=all=-N -l -dwarf=false' -ldflags=-w\n"), 0o600); err != nil {
		return err
	}
	build := exec.Command("go", "build", "-o", os.DevNull, "./cmd/api")
	build.Dir, build.Env = stackSource(), []string{"HOME=" + os.Getenv("HOME"), "PATH=" + os.Getenv("PATH")}
	if out, err := build.CombinedOutput(); err != nil {
		return fmt.Errorf("%w: %s", err, out)
	}
	return nil
})

// checkOutStack copies examples/stack into a new project of the same user.
func (w *world) checkOutStack(name string) *world {
	w.Helper()
	path := append(must(filepath.Glob("/usr/lib/postgresql/*/bin")), filepath.Dir(w.toolctl), os.Getenv("PATH"))
	if len(path) == 2 {
		testenv.Need(w, "initdb")
	}
	testenv.Need(w, "go")
	w.check(warmGoCache())
	checkout := *w
	checkout.dir, checkout.env = filepath.Join(w.root, name), slices.Clone(w.env)
	checkout.setenv("PATH="+strings.Join(path, ":"), "HOME="+os.Getenv("HOME"))
	w.check(os.CopyFS(checkout.dir, os.DirFS(stackSource())))
	// The tests need no nightly backup, nor initdb's wait for the disk.
	checkout.edit("toolctl.toml", `schedule = "30 2 * * *"`, "")
	checkout.edit("toolctl.toml", `["initdb", `, `["initdb", "--no-sync", `)
	w.Cleanup(func() { checkout.try("uninstall") })
	return &checkout
}

func (w *world) edit(name, old, replacement string) {
	w.Helper()
	content := string(must(os.ReadFile(filepath.Join(w.dir, name))))
	if !strings.Contains(content, old) {
		w.Fatalf("%s does not hold %q", name, old)
	}
	w.write(name, strings.Replace(content, old, replacement, 1))
}

// expectTaskRuns checks how often initdb, migrate and build have run.
func (w *world) expectTaskRuns(want ...int) {
	w.Helper()
	for i, task := range []string{"initdb", "migrate", "build"} {
		var events []supervisor.Event
		w.check(json.Unmarshal([]byte(w.run("history", task, "--json").stdout), &events))
		if runs := slices.DeleteFunc(events, func(e supervisor.Event) bool { return e.State != supervisor.Running }); len(runs) != want[i] {
			w.Fatalf("%s has run %d times, want %d: %+v", task, len(runs), want[i], runs)
		}
	}
}

func (w *world) expectVisitor(n int) {
	w.Helper()
	conn, err := dial(filepath.Join(w.dir, "api.sock"))
	w.check(err)
	defer conn.Close()
	fmt.Fprint(conn, "GET / HTTP/1.0\r\n\r\n")
	if answer, err := io.ReadAll(conn); !strings.HasSuffix(string(answer), fmt.Sprintf("visitor %d\n", n)) {
		w.Fatalf("want visitor %d, got %q, %v", n, answer, err)
	}
}

func (w *world) awaitReplacement(name string, pid int) {
	w.Helper()
	testenv.Eventually(w, name+" is replaced", func() error {
		if st := w.statuses(name)[0]; st.State != supervisor.Ready || st.PID == pid {
			return fmt.Errorf("%+v", st)
		}
		return nil
	})
}

func TestStackRunsInTwoCheckouts(t *testing.T) {
	on(t, []backend{detached, transient, installed}, func(w *world) {
		a, b := w.checkOutStack("a"), w.checkOutStack("b")
		var starts sync.WaitGroup
		if w.backend.installs() { // a later install would restart it, perhaps during the migration
			a.run("install", "db")
			b.run("install", "db")
		}
		results := make([]result, 21)
		for i := range results {
			checkout := b // which gets twenty at once
			if i == 0 {
				checkout = a
			}
			starts.Go(func() {
				if w.backend.installs() && i < 2 {
					if results[i] = checkout.try("install"); results[i].code != 0 {
						return
					}
				}
				results[i] = checkout.try("start")
			})
		}
		starts.Wait()
		for _, r := range results {
			w.expect(r, 0, "api: ready")
		}
		a.expectTaskRuns(1, 1, 1)
		b.expectTaskRuns(1, 1, 1)
		api := a.statuses("api")[0]
		if string(api.Backend) != w.backend.name() || api.Installed != w.backend.installs() {
			w.Fatalf("%+v", api)
		}

		a.expectVisitor(1)
		a.expectVisitor(2)
		b.expectVisitor(1)
		for checkout, want := range map[*world]string{a: "2\n", b: "1\n"} {
			if r := checkout.run("exec", "--", "sh", "-c", `psql "$DATABASE_URL" -Atc "SELECT count(*) FROM visits"`); r.stdout != want {
				w.Fatalf("want %q, but %s", want, r)
			}
		}
		b.run("stop")

		a.run("start")
		a.expectTaskRuns(1, 1, 1)
		a.edit("schema.sql", "CREATE", "-- a comment\nCREATE")
		a.run("start")
		a.expectTaskRuns(1, 2, 1)
		a.write("cmd/api/main_test.go", "package main\n")
		a.run("start")
		a.expectTaskRuns(1, 2, 2)

		a.edit("cmd/api/main.go", "flag.Parse()", "flag.Prase()")
		w.expect(a.try("start"), 1, "undefined: flag.Prase")
		a.edit("cmd/api/main.go", "flag.Prase()", "flag.Parse()")
		a.edit("schema.sql", "TABLE", "TABEL")
		w.expect(a.try("start"), 1, `syntax error at or near "TABEL"`)
		a.edit("schema.sql", "TABEL", "TABLE")
		a.run("start")
		if now := a.statuses("api")[0]; now.PID != api.PID {
			w.Fatalf("the API was %+v, and is %+v", api, now)
		}
		a.expectVisitor(3)

		a.edit("cmd/api/main.go", "You are", "Hello,")
		a.awaitReplacement("api", api.PID) // with no command
		a.expectVisitor(4)

		w.check(os.RemoveAll(filepath.Join(b.dir, "pgdata")))
		b.run("start")
		b.expectTaskRuns(2, 2, 1)
		b.expectVisitor(1)
	})
}

// recipe returns the code blocks of a language in one section of docs/recipes.md.
func recipe(w *world, heading, language string) string {
	w.Helper()
	_, section, _ := strings.Cut(string(must(os.ReadFile(filepath.Join(testenv.Root(), "docs", "recipes.md")))), "\n## "+heading)
	section, _, _ = strings.Cut(section, "\n## ")
	block := regexp.MustCompile("(?s)```" + language + "\n(.*?)```").FindStringSubmatch(section)
	if block == nil {
		w.Fatalf("the recipe %q has no %s block", heading, language)
	}
	return block[1]
}

func TestRecipesOfTheStack(t *testing.T) {
	testenv.Need(t, "curl", "direnv", "bash")
	on(t, []backend{detached}, func(w *world) {
		if recipe(w, "A database", "toml") != string(must(os.ReadFile(filepath.Join(stackSource(), "toolctl.toml")))) {
			w.Error("docs/recipes.md and examples/stack have different manifests")
		}
		w = w.checkOutStack("stack")
		shell := func(script string) result { return capture(w.command("bash", "-ec", script)) }
		w.expect(shell(recipe(w, "CI", "sh")), 0, "(1 row)", "database system is ready", "db: stopped")

		w.write(".envrc", recipe(w, "direnv", "sh"))
		w.setenv("XDG_DATA_HOME=" + w.root)
		w.expect(shell(`direnv allow; direnv exec . sh -c 'psql "$DATABASE_URL" -Atc "SELECT 6 * 7"'`), 0, "42\n")

		w.expect(shell(recipe(w, "A database", "sh")), 0, "You are visitor 1", "(1 row)")
	})
}

func TestRecipeOfAPersonalDaemon(t *testing.T) {
	testenv.Need(t, "ssh-agent", "bash")
	on(t, []backend{agent}, func(w *world) { // which has a home of its own
		if launchdtest.Real() {
			w.Skip("the recipe's label may be that of the user's own agent")
		}
		w.write("../home/.config/toolctl/toolctl.toml", recipe(w, "A personal daemon", "toml"))
		w.setenv("PATH=" + filepath.Dir(w.toolctl) + ":/usr/bin:/bin")
		w.expect(capture(w.command("bash", "-ec", recipe(w, "A personal daemon", "sh")+"ssh-add -l")), 1, "The agent has no identities")
	})
}
