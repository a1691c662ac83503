package toolctl_test

import (
	"go/importer"
	"go/token"
	"go/types"
	"io"
	"os"
	"os/exec"
	"regexp"
	"strings"
	"testing"

	"golang.org/x/exp/apidiff"

	"github.com/toolctl-dev/toolctl/internal/testing/testenv"
)

var publicPackages = []string{".", "./daemon", "./daemon/store", "./launchd", "./supervisor", "./supervisor/spawn", "./units"}

func TestReleasedAPIStillCompiles(t *testing.T) {
	t.Parallel()
	dir, err := exec.Command("scripts/release-source").CombinedOutput()
	if err != nil {
		testenv.Skip(t, string(dir))
	}
	released, current := loadPublic(t, strings.TrimSpace(string(dir))), loadPublic(t, ".")
	for i, old := range released {
		for _, change := range incompatible(old, current[i]) {
			t.Errorf("%s: %s", old.Path(), change)
		}
	}
}

// incompatible lists the changes that could break a program written against old.
func incompatible(old, current *types.Package) []string {
	changes := breaking(old, current, "")
	// apidiff compares a type from another package by name alone, so the fields
	// and methods behind an alias need a comparison of their own.
	for _, name := range old.Scope().Names() {
		before, after := definition(old, name), definition(current, name)
		if before != nil && after != nil && (before.Pkg() != old || after.Pkg() != current) {
			changes = append(changes, breaking(before.Pkg(), after.Pkg(), `^(\(\*)?`+before.Name()+`\b`)...)
		}
	}
	return changes
}

// breaking returns those of apidiff's incompatible changes that match a pattern.
func breaking(old, current *types.Package, pattern string) (messages []string) {
	wanted := regexp.MustCompile(pattern)
	for _, change := range apidiff.Changes(old, current).Changes {
		if !change.Compatible && wanted.MatchString(change.Message) {
			messages = append(messages, change.Message)
		}
	}
	return messages
}

// definition follows an exported type name through any aliases.
func definition(pkg *types.Package, name string) *types.TypeName {
	if object, ok := pkg.Scope().Lookup(name).(*types.TypeName); ok && object.Exported() {
		if named, ok := types.Unalias(object.Type()).(*types.Named); ok && named.Obj().Pkg() != nil {
			return named.Obj()
		}
	}
	return nil
}

// loadPublic compiles the module in dir, and returns the types of publicPackages.
func loadPublic(t *testing.T, dir string) (packages []*types.Package) {
	t.Helper()
	exports := map[string]string{}
	for line := range strings.Lines(goList(t, dir, nil, append([]string{"-deps", "-export", "-f", "{{.ImportPath}} {{.Export}}"}, publicPackages...)...)) {
		path, file, _ := strings.Cut(strings.TrimSpace(line), " ")
		exports[path] = file
	}
	loader := importer.ForCompiler(token.NewFileSet(), "gc", func(path string) (io.ReadCloser, error) { return os.Open(exports[path]) })
	for _, path := range publicPackages {
		pkg, err := loader.Import(module + path[1:])
		if err != nil {
			t.Fatal(err)
		}
		packages = append(packages, pkg)
	}
	return packages
}
