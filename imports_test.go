package toolctl_test

import (
	"bytes"
	"maps"
	"os"
	"os/exec"
	"slices"
	"strings"
	"testing"
)

const module = "github.com/toolctl-dev/toolctl"

// Groups of packages. A name covers the packages below it too, and a name that
// starts with "./" is in this module.
var (
	hostCode    = []string{"./internal/host", "./daemon"}
	clientCode  = []string{"./internal/client", "./supervisor"}
	backendCode = []string{"./internal/backend", "./units", "./launchd", "github.com/godbus", "github.com/coreos/go-systemd/v22/dbus", "github.com/kardianos", "howett.net"}
	cliCode     = []string{"./internal/cli", "github.com/urfave", "github.com/spf13", "github.com/BurntSushi/toml"}
	sideEffects = []string{"os/exec", "os/signal", "net", "./internal/sys/lock", "./internal/sys/sockets"}
	drivers     = []string{"./internal/backend/detached", "./internal/backend/systemd", "./internal/backend/launchd", "./internal/backend/sysinit", "./internal/backend/registry"}
)

// importRules hold the direction of imports outside _test.go files, on Linux and macOS.
var importRules = []struct {
	packages []string
	noLink   []string // not even through other packages
	noImport []string // not directly
	allow    []string // exceptions to noLink and noImport
	except   []string // exceptions to packages
}{
	{packages: []string{"./internal/sys"}, noLink: []string{"."}, allow: []string{"./internal/sys"}, except: []string{"./internal/sys/sockets"}},
	// sockets takes two value types, Address and Port, from the root package.
	{packages: []string{"./internal/sys/sockets"}, noLink: []string{"./internal"}, allow: []string{"./internal/sys"}},
	{packages: []string{"./internal/state", "./internal/stalekey"}, noLink: slices.Concat(hostCode, backendCode, clientCode, cliCode)},
	// Whatever a daemon links makes it stale when it changes.
	{packages: hostCode, noLink: slices.Concat(backendCode, clientCode, cliCode, []string{"net/http"})},
	// sysinit installs for the whole machine, on top of package supervisor.
	{packages: []string{"./internal/backend", "./units", "./launchd"}, noLink: slices.Concat(clientCode, cliCode), except: []string{"./internal/backend/sysinit"}},
	{packages: clientCode, noLink: cliCode},
	// These only decide, so their tests need no process.
	{packages: []string{"./internal/client/plan", "./internal/host/policy"}, noImport: slices.Concat(sideEffects, drivers), noLink: drivers, allow: []string{"net/netip", "net/url"}},
	{packages: []string{"."}, noImport: []string{"./internal/testing", "testing"}, except: []string{"./internal/testing", "./daemontest"}},
}

// within reports whether a package is one of the named ones, or is below one.
func within(path string, names []string) bool {
	return slices.ContainsFunc(names, func(name string) bool { return path == name || strings.HasPrefix(path, name+"/") })
}

func TestImportsPointDownwards(t *testing.T) {
	t.Parallel()
	faults := map[string]bool{}
	for _, system := range []string{"linux", "darwin"} {
		listing := goList(t, ".", []string{"GOOS=" + system}, "-f", `{{.ImportPath}}:{{join .Imports " "}}:{{join .Deps " "}}`, "./...")
		for line := range strings.Lines(strings.ReplaceAll(listing, module, ".")) {
			fields := strings.Split(line, ":")
			for _, rule := range importRules {
				if !within(fields[0], rule.packages) || within(fields[0], rule.except) {
					continue
				}
				report := func(verb, others string, forbidden []string) {
					for other := range strings.FieldsSeq(others) {
						if within(other, forbidden) && !within(other, rule.allow) {
							faults[fields[0]+" must not "+verb+" "+other] = true
						}
					}
				}
				report("import", fields[1], rule.noImport)
				report("link", fields[2], rule.noLink)
			}
		}
	}
	for _, fault := range slices.Sorted(maps.Keys(faults)) {
		t.Error(fault)
	}
}

func TestInternalHasAtMostTwelveEntries(t *testing.T) {
	if entries, err := os.ReadDir("internal"); err != nil || len(entries) > 12 {
		t.Errorf("internal has %d entries: %v", len(entries), err)
	}
}

func goList(t *testing.T, dir string, env []string, args ...string) string {
	t.Helper()
	var stderr bytes.Buffer
	cmd := exec.Command("go", append([]string{"list", "-buildvcs=false", "-race=false"}, args...)...)
	cmd.Dir, cmd.Env, cmd.Stderr = dir, append(append(os.Environ(), "CGO_ENABLED=0"), env...), &stderr
	out, err := cmd.Output()
	if err != nil {
		t.Fatalf("go list: %v\n%s", err, &stderr)
	}
	return string(out)
}
