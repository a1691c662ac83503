package stalekey

import (
	"encoding/json"
	"os"
	"path/filepath"
	"slices"
	"testing"

	"github.com/toolctl-dev/toolctl"
)

// project is a directory and a launch in it.
type project struct {
	Input
	t   testing.TB
	dir string
}

func newProject(t testing.TB, command ...string) *project {
	p := &project{t: t, dir: t.TempDir()}
	p.Input = Input{
		Spec:  toolctl.Spec{App: "test", Name: "d", Dir: p.dir, Command: command}.WithDefaults(),
		Path:  p.at("bin"),
		Cache: filepath.Join(t.TempDir(), "cache"),
	}
	return p
}

func (p *project) at(name string) string { return p.dir + "/" + name }

func (p *project) write(name, contents string) {
	p.t.Helper()
	must(p.t, os.MkdirAll(filepath.Dir(p.at(name)), 0o755))
	must(p.t, os.WriteFile(p.at(name), []byte(contents), 0o755))
}

func (p *project) link(name, target string) {
	p.t.Helper()
	must(p.t, os.MkdirAll(filepath.Dir(p.at(name)), 0o755))
	must(p.t, replaceLink(p.at(name), target))
}

// key computes the key and passes it through its stored form, as a record does.
func (p *project) key() Key {
	p.t.Helper()
	data, err := json.Marshal(Compute(p.t.Context(), p.Input))
	must(p.t, err)
	var key Key
	must(p.t, json.Unmarshal(data, &key))
	return key
}

// after checks the verdict on a daemon that was launched just before change.
func (p *project) after(change func(), state State, reasons ...string) {
	p.t.Helper()
	running := p.key()
	change()
	expect(p.t, Compare(running, p.key()), state, reasons...)
}

func expect(t testing.TB, got Verdict, state State, reasons ...string) {
	t.Helper()
	if got.State != state || !slices.Equal(got.Reasons, reasons) {
		t.Errorf("got %s %q\nwant %s %q", got.State, got.Reasons, state, reasons)
	}
}

func must(t testing.TB, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}
