package nix

import (
	"os/exec"
	"regexp"
	"strings"
	"testing"

	"github.com/toolctl-dev/toolctl/internal/testing/testenv"
)

// TestTheDevShellOfTheManual runs the files of docs/nix.md under direnv, with the
// stand-in in place of nixpkgs.
func TestTheDevShellOfTheManual(t *testing.T) {
	t.Parallel()
	testenv.Need(t, "direnv", "redis-server", "redis-cli")
	m := newMachine(t)
	project := m.home + "/shop"
	inputs := strings.NewReplacer("github:NixOS/nixpkgs/nixos-26.05", "path:"+m.nixpkgs, "github:toolctl-dev/toolctl", "path:"+m.flake)
	for _, block := range regexp.MustCompile("(?ms)^```\\w+\n(# (flake.nix|toolctl.toml|.envrc)\n.*?)^```").FindAllStringSubmatch(m.read("../docs/nix.md"), -1) {
		m.write(project+"/"+block[2], inputs.Replace(block[1]))
	}
	server := m.must(exec.LookPath("redis-server"))
	m.env = append(m.env, "TOOLCTL_BACKEND=detached")
	t.Cleanup(func() { m.toolctl("stop", "--all") })
	inShell := func(script string) string {
		t.Helper()
		return m.must(m.try("sh", "-c", `cd shop && direnv allow && exec direnv exec . sh -c "$0"`, script))
	}
	const ask = `redis-cli -u "$REDIS_URL" info server | grep ^process_id; echo "$REDIS_URL"`

	m.write(m.nixpkgs+"/redis-server", "#!/bin/sh\nexec "+server+" \"$@\"\n")
	first := inShell(ask)
	if again := inShell(ask); again != first {
		t.Fatalf("entering the shell again gave %q after %q", again, first)
	}

	m.write(m.nixpkgs+"/redis-server", "#!/bin/sh\n# a new version\nexec "+server+" \"$@\"\n")
	m.must(m.try("rm", project+"/flake.lock"))
	updated := inShell(ask)
	if _, url, _ := strings.Cut(first, "\n"); updated == first || !strings.HasSuffix(updated, url) {
		t.Fatalf("a shell with another redis gave %q after %q; want a new process at the same address", updated, first)
	}
}
