package gokey_test

import (
	"maps"
	"os"
	"path/filepath"
	"runtime"
	"strings"
	"testing"

	"github.com/toolctl-dev/toolctl/internal/stalekey/gokey"
	"github.com/toolctl-dev/toolctl/internal/testing/testenv"
)

const goMod = "module tool\ngo 1.24\nrequire dep.test/dep v1.0.0\nreplace dep.test/dep => ./dep\n"

// checkout writes a module, with edits, into a new directory.
func checkout(t *testing.T, edits map[string]string) string {
	testenv.Need(t, "go")
	t.Setenv("GOFLAGS", "")
	t.Setenv("GOWORK", "off")
	t.Setenv("GOPROXY", "off")
	files := map[string]string{
		"go.mod":                goMod,
		"main.go":               `package main; import (_ "tool/client"; _ "tool/server"); func main() {}`,
		"client/client.go":      `package client; import _ "tool/shared"`,
		"server/server.go":      "package server\nimport (_ \"embed\"; _ \"tool/shared\")\n//go:embed page.html\nvar page string\n",
		"server/server_test.go": `package server; import _ "tool/client"`,
		"server/page.html":      "one",
		"shared/shared.go":      `package shared; import _ "dep.test/dep"`,
		"dep/go.mod":            "module dep.test/dep\ngo 1.24\n",
		"dep/dep.go":            "package dep",
	}
	maps.Copy(files, edits)
	dir := t.TempDir()
	for name, contents := range files {
		path := filepath.Join(dir, name)
		if err := os.MkdirAll(filepath.Dir(path), 0o755); err != nil {
			t.Fatal(err)
		}
		if err := os.WriteFile(path, []byte(contents), 0o644); err != nil {
			t.Fatal(err)
		}
	}
	return dir
}

func key(t *testing.T, dir string) string {
	t.Helper()
	sum, err := gokey.Package(t.Context(), dir, "./server")
	if err != nil {
		t.Fatal(err)
	}
	return sum
}

func TestWhatChangesTheKey(t *testing.T) {
	first := key(t, checkout(t, nil))
	for _, c := range []struct {
		what, file, contents string
		changes              bool
	}{
		{"another checkout", "README", "", false},
		{"client code", "client/client.go", "package client; var X int", false},
		{"a test", "server/server_test.go", "package server", false},
		{"a file for another system", "server/x_plan9.go", "package server", false},
		{"a comment in go.mod", "go.mod", goMod + "// note\n", false},
		{"a new source file", "server/more.go", "package server", true},
		{"an embedded file", "server/page.html", "two", true},
		{"an import", "shared/shared.go", `package shared; import _ "dep.test/dep"; var X int`, true},
		{"an import's import", "dep/dep.go", "package dep; var X int", true},
		{"the language version", "go.mod", strings.Replace(goMod, "1.24", "1.25", 1), true},
	} {
		if got := key(t, checkout(t, map[string]string{c.file: c.contents})); (got != first) != c.changes {
			t.Errorf("%s: the key changed: %t", c.what, got != first)
		}
	}
	t.Setenv("GOARCH", map[bool]string{true: "arm64", false: "amd64"}[runtime.GOARCH == "amd64"])
	if key(t, checkout(t, nil)) == first {
		t.Error("the key leaves out the target")
	}
}

func TestModuleVersionChangesTheKey(t *testing.T) {
	vendored := func(version string) string {
		return key(t, checkout(t, map[string]string{
			"go.mod":                     "module tool\ngo 1.24\nrequire dep.test/dep " + version + "\n",
			"vendor/modules.txt":         "# dep.test/dep " + version + "\n## explicit; go 1.24\ndep.test/dep\n",
			"vendor/dep.test/dep/dep.go": "package dep",
		}))
	}
	if vendored("v1.0.0") == vendored("v1.0.1") {
		t.Error("the key leaves out the version")
	}
}

func TestErrors(t *testing.T) {
	dir := checkout(t, map[string]string{"broken/b.go": `package broken; import _ "tool/absent"`, "empty/README": ""})
	for pkg, want := range map[string]string{"./none": "none", "./broken": "tool/absent", "./empty/...": "matches no package", "-h": "-h"} {
		if sum, err := gokey.Package(t.Context(), dir, pkg); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("%s: got %q, %v; want an error with %q", pkg, sum, err, want)
		}
	}
	t.Setenv("PATH", "")
	if _, err := gokey.Package(t.Context(), dir, "./server"); err == nil || !strings.Contains(err.Error(), "install Go") {
		t.Errorf("without go: %v", err)
	}
}
