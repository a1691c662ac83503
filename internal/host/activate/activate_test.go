package activate_test

import (
	"debug/macho"
	"errors"
	"os"
	"os/exec"
	"path/filepath"
	"runtime"
	"slices"
	"syscall"
	"testing"

	"github.com/toolctl-dev/toolctl/internal/host/activate"
)

func TestSocketsOutsideAJob(t *testing.T) {
	fds, err := activate.Sockets("http")
	refused := errors.Is(err, errors.ErrUnsupported)
	if runtime.GOOS == "darwin" {
		// A terminal may itself be a job, with no socket of this name.
		refused = errors.Is(err, syscall.ESRCH) || errors.Is(err, syscall.ENOENT)
	}
	if fds != nil || !refused {
		t.Fatalf("Sockets = %v, %v", fds, err)
	}
}

// A misspelt C name links too, and fails only when a Mac loads the binary.
func TestBinaryImportsFromLibSystem(t *testing.T) {
	for _, arch := range []string{"amd64", "arm64"} {
		t.Run(arch, func(t *testing.T) {
			binary := filepath.Join(t.TempDir(), "caller")
			build := exec.CommandContext(t.Context(), "go", "build", "-o", binary, "./testdata/caller")
			build.Env = append(os.Environ(), "GOOS=darwin", "GOARCH="+arch, "CGO_ENABLED=0")
			if out, err := build.CombinedOutput(); err != nil {
				t.Fatalf("go build: %v\n%s", err, out)
			}
			file, err := macho.Open(binary)
			if err != nil {
				t.Fatal(err)
			}
			defer file.Close()
			symbols, err := file.ImportedSymbols()
			if err != nil {
				t.Fatal(err)
			}
			for _, want := range []string{"_launch_activate_socket", "_free"} {
				if !slices.Contains(symbols, want) {
					t.Errorf("%s is not among the imports %q", want, symbols)
				}
			}
			libraries, err := file.ImportedLibraries()
			if err != nil || !slices.Contains(libraries, "/usr/lib/libSystem.B.dylib") {
				t.Errorf("libraries = %q, %v; want libSystem among them", libraries, err)
			}
		})
	}
}
