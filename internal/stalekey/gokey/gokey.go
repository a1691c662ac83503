// Package gokey computes a key for a Go package from its sources.
package gokey

import (
	"bytes"
	"cmp"
	"context"
	"crypto/sha256"
	"encoding/hex"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strings"
)

// toolchainVariables are the settings of the go command that affect its output
// and do not depend on the machine. GOFLAGS acts through the files it selects.
const toolchainVariables = `GOVERSION GOOS GOARCH CGO_ENABLED GOEXPERIMENT GOFIPS140
	GO386 GOAMD64 GOARM GOARM64 GOMIPS GOMIPS64 GOPPC64 GORISCV64`

// listed is what "go list" says of a package.
type listed struct {
	ImportPath, Dir, DefaultGODEBUG string
	Standard                        bool
	Module                          *module

	GoFiles, CgoFiles, CFiles, CXXFiles, MFiles, HFiles, FFiles []string
	SFiles, SwigFiles, SwigCXXFiles, SysoFiles, EmbedFiles      []string
}

const listedFields = "ImportPath,Dir,DefaultGODEBUG,Standard,Module," +
	"GoFiles,CgoFiles,CFiles,CXXFiles,MFiles,HFiles,FFiles,SFiles,SwigFiles,SwigCXXFiles,SysoFiles,EmbedFiles"

type module struct {
	Path, Version, GoVersion string
	Replace                  *module
}

// Package returns the key of pkg, as the go command resolves it in dir. It
// covers the sources and embedded files of pkg and of all that it imports, the
// versions of their modules, and the toolchain and its target. It does not
// depend on tests, on version control, or on the checkout's path.
func Package(ctx context.Context, dir, pkg string) (string, error) {
	packages, err := list(ctx, dir, pkg)
	if err != nil {
		return "", fmt.Errorf("cannot list the imports of %s: %w", pkg, err)
	}
	toolchain, err := runGo(ctx, dir, append([]string{"env"}, strings.Fields(toolchainVariables)...)...)
	if err != nil {
		return "", fmt.Errorf("cannot identify the Go toolchain: %w", err)
	}
	sum := sha256.New()
	fmt.Fprintf(sum, "toolchain %q\n", toolchain)
	for _, p := range packages {
		if err := cmp.Or(ctx.Err(), p.describe(sum)); err != nil {
			return "", fmt.Errorf("cannot read the package %s: %w", p.ImportPath, err)
		}
	}
	return hex.EncodeToString(sum.Sum(nil)), nil
}

func list(ctx context.Context, dir, pkg string) ([]listed, error) {
	out, err := runGo(ctx, dir, "list", "-deps", "-buildvcs=false", "-json="+listedFields, "--", pkg)
	if err != nil {
		return nil, err
	}
	var packages []listed
	for decoder := json.NewDecoder(bytes.NewReader(out)); decoder.More(); {
		var p listed
		if err := decoder.Decode(&p); err != nil {
			return nil, err
		}
		packages = append(packages, p)
	}
	if len(packages) == 0 {
		return nil, errors.New("it matches no package; name one, such as ./internal/server")
	}
	slices.SortFunc(packages, func(a, b listed) int { return cmp.Compare(a.ImportPath, b.ImportPath) })
	return packages, nil
}

func (p listed) describe(w io.Writer) error {
	fmt.Fprintf(w, "package %q %q\n", p.ImportPath, p.DefaultGODEBUG)
	if p.Standard {
		return nil // the toolchain's version covers it
	}
	if m := p.Module; m != nil {
		// A replacement's path may be a directory, so only its version counts.
		fmt.Fprintf(w, "module %q %q %q\n", m.Path, cmp.Or(m.Replace, m).Version, m.GoVersion)
	}
	names := slices.Concat(p.GoFiles, p.CgoFiles, p.CFiles, p.CXXFiles, p.MFiles, p.HFiles, p.FFiles,
		p.SFiles, p.SwigFiles, p.SwigCXXFiles, p.SysoFiles, p.EmbedFiles)
	for _, name := range names {
		sum, err := fileSum(filepath.Join(p.Dir, name))
		if err != nil {
			return err
		}
		fmt.Fprintf(w, "file %q %x\n", name, sum)
	}
	return nil
}

func fileSum(path string) ([]byte, error) {
	f, err := os.Open(path)
	if err != nil {
		return nil, err
	}
	defer f.Close()
	sum := sha256.New()
	_, err = io.Copy(sum, f)
	return sum.Sum(nil), err
}

func runGo(ctx context.Context, dir string, args ...string) ([]byte, error) {
	cmd := exec.CommandContext(ctx, "go", args...)
	cmd.Dir = dir
	out, err := cmd.Output()
	if exit, ok := errors.AsType[*exec.ExitError](err); ok && len(exit.Stderr) > 0 {
		return nil, errors.New(string(bytes.TrimSpace(exit.Stderr)))
	}
	if errors.Is(err, exec.ErrNotFound) {
		return nil, fmt.Errorf("%w; install Go, or add it to PATH", err)
	}
	return out, err
}
