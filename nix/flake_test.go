package nix

import (
	"path/filepath"
	"strings"
	"testing"

	"github.com/toolctl-dev/toolctl/internal/testing/testenv"
)

func TestFlake(t *testing.T) {
	t.Parallel()
	m := newMachine(t)
	standIn := []string{"--offline", "--no-write-lock-file", "--override-input", "nixpkgs", "path:" + m.nixpkgs, "path:" + m.flake}
	m.Run("nix", append([]string{"flake", "check"}, standIn...)...)

	if built, _ := filepath.Glob(m.Dir + "/*-toolctl-check-*[^v]"); len(built) != 3 {
		t.Errorf("the checks that ran are %q, want three", built)
	}
	if out := m.Run("nix", append(append([]string{"run"}, standIn...), "--", "--version")...); !strings.Contains(out, "0-unstable") {
		t.Errorf("the app's version is %q", out)
	}
	name := m.Run("nix-instantiate", "--eval", "--expr", `let
		flake = (import `+m.flake+`/flake.nix).outputs { self.shortRev = "abc1234"; nixpkgs = null; };
		pkgs = import `+m.nixpkgs+` { } // { buildGo126Module = package: package; };
		final = pkgs // { callPackage = file: more: pkgs.callPackage file (more // { inherit (pkgs) buildGo126Module; }); };
		in toString (flake.overlays.default final pkgs).toolctl.ldflags`)
	if !strings.Contains(name, versionFlag+"-abc1234") {
		t.Errorf("the overlay links with %s, which lacks the revision", name)
	}
}

func TestVendorHash(t *testing.T) {
	t.Parallel()
	testenv.Need(t, "go")
	m := newMachine(t)
	m.write(m.flake+"/go.mod", "module example.com/app\ngo 1.26\nrequire example.com/dep v0.0.0\nreplace example.com/dep => ./dep\n")
	m.write(m.flake+"/go.sum", "")
	m.write(m.flake+"/app.go", "package app\nimport _ \"example.com/dep\"\n")
	m.write(m.flake+"/dep/go.mod", "module example.com/dep\ngo 1.26\n")
	m.write(m.flake+"/nix/go.mod", "module example.com/apart\n") // these tests import more
	m.env = append(m.env, "GOPROXY=off")
	script, file := m.flake+"/nix/vendor-hash", m.flake+"/nix/package.nix"

	for _, source := range []string{"package dep\n", "package dep // changed\n"} {
		m.write(m.flake+"/dep/dep.go", source)
		before := m.read(file)
		if _, err := m.try(script); err == nil || !strings.Contains(err.Error(), "run nix/vendor-hash --update") || m.read(file) != before {
			t.Fatalf("a check of a wrong hash gave %v, and must only report it", err)
		}
		m.must(m.try(script, "--update"))
		m.must(m.try(script))
	}
}
