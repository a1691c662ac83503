package hello_test

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"testing"

	"github.com/toolctl-dev/toolctl/internal/testing/testenv"
	"github.com/toolctl-dev/toolctl/supervisor"
)

func TestMain(m *testing.M) { testenv.Plain(m) }

// The guide's first two programs are these, and work from a module of their own.
func TestGuide(t *testing.T) {
	testenv.Need(t, "go")
	check := func(err error) {
		t.Helper()
		if err != nil {
			t.Fatal(err)
		}
	}
	read := func(path string) []byte {
		t.Helper()
		data, err := os.ReadFile(filepath.Join(testenv.Root(), path))
		check(err)
		return data
	}
	module := testenv.ShortDir(t)
	write := func(path string, data []byte) {
		t.Helper()
		path = filepath.Join(module, path)
		check(errors.Join(os.MkdirAll(filepath.Dir(path), 0o700), os.WriteFile(path, data, 0o600)))
	}
	run := func(env []string, argv ...string) string {
		t.Helper()
		cmd := exec.CommandContext(t.Context(), argv[0], argv[1:]...)
		cmd.Dir, cmd.Env = module, append(os.Environ(), env...)
		out, err := cmd.CombinedOutput()
		if err != nil {
			t.Fatalf("%q: %v\n%s", argv, err, out)
		}
		return string(out)
	}

	guide := read("docs/library.md")
	blocks := regexp.MustCompile("(?s)```go\n(.*?)```").FindAllSubmatch(guide, 2)
	for i, name := range []string{"hellod/main.go", "hello/main.go"} {
		if i >= len(blocks) || string(blocks[i][1]) != string(read("examples/hello/"+name)) {
			t.Fatalf("block %d of Go in docs/library.md is not examples/hello/%s; copy it there", i+1, name)
		}
		write(name, blocks[i][1])
	}
	const library = "github.com/toolctl-dev/toolctl"
	// With every requirement listed, go needs only the modules that building these tests has downloaded.
	requirements := bytes.Replace(read("go.mod"), []byte("module "+library), []byte("module example.com/hello"), 1)
	write("go.mod", fmt.Appendf(requirements, "\nrequire %s v0.0.0\n\nreplace %[1]s => %q\n", library, testenv.Root()))
	write("go.sum", read("go.sum"))
	run([]string{"GOPROXY=off", "GOWORK=off", "GOFLAGS=" + os.Getenv("GOFLAGS") + " -mod=readonly -buildvcs=false", "CGO_ENABLED=0"}, "go", "build", "-ldflags=-s -w", "-o", "bin/", "./...")

	state := filepath.Join(module, "state")
	t.Cleanup(func() { check(supervisor.StopAll(context.Background(), "hello", supervisor.Options{StateDir: state})) })
	user := []string{"PATH=" + filepath.Join(module, "bin"), "TOOLCTL_STATE_DIR=" + state, "TOOLCTL_BACKEND=detached"}
	transcript := "$ hello\n" + run(user, "bin/hello") + "$ hello\n" + run(user, "bin/hello")
	if !regexp.MustCompile(regexp.QuoteMeta(transcript) + "```").Match(guide) {
		t.Errorf("the guide does not show what happens:\n%s", transcript)
	}
}
