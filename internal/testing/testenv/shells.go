package testenv

import (
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"runtime"
	"testing"
)

// EachShell runs a test with each shell that is /bin/sh somewhere, under the name
// "sh". TESTENV_SH adds one more.
func EachShell(t *testing.T, test func(t *testing.T, sh string)) {
	shells := []string{"dash", "bash", "busybox"}
	if runtime.GOOS == "darwin" {
		shells = []string{"/bin/sh", "dash"}
	}
	if extra := os.Getenv("TESTENV_SH"); extra != "" {
		shells = append(shells, extra)
	}
	for _, name := range shells {
		t.Run(filepath.Base(name), func(t *testing.T) {
			Need(t, name)
			program, _ := exec.LookPath(name)
			sh := filepath.Join(ShortDir(t), "sh")
			if err := os.Symlink(program, sh); err != nil {
				t.Fatal(err)
			}
			test(t, sh)
		})
	}
}

// savedDescriptor matches a compound command that redirects a descriptor above 2.
var savedDescriptor = regexp.MustCompile(`(?m)(\}|\b(done|fi|esac))[ \t]+([^\n;|]*[ \t])?[3-9][<>]`)

// CheckForOldBash fails a script that bash 3.2, the /bin/sh of macOS, would run with a
// leak: it keeps a copy of such a descriptor that is not close-on-exec.
func CheckForOldBash(t testing.TB, script []byte) {
	t.Helper()
	if found := savedDescriptor.Find(script); found != nil {
		t.Errorf("under bash 3.2, %q leaks a descriptor to the program", found)
	}
}
