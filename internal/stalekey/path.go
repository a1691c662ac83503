package stalekey

import (
	"path/filepath"
	"slices"
	"strings"

	"github.com/toolctl-dev/toolctl"
	"github.com/toolctl-dev/toolctl/internal/sys/files"
)

// DependsOnPath reports whether another PATH could give the key other programs.
func (k Key) DependsOnPath(spec toolctl.Spec) bool {
	n := len(k.Programs())
	return n > 1 || n == 1 && !strings.Contains(spec.Command[0], "/")
}

// OtherProgram returns the first program that two keys of one Spec do not
// share. It returns none if other cannot find all its programs.
func OtherProgram(key, other Key) (program, otherProgram string) {
	ours, theirs := key.asOf(revision).of(KindProgram), other.asOf(revision).of(KindProgram)
	if !allKnown(theirs) {
		return "", ""
	}
	for i := range min(len(ours), len(theirs)) {
		a, b := ours[i], theirs[i]
		// Two virtualenvs link to one interpreter, so its contents do not decide.
		sameBuild := a.Sum == b.Sum && !inVirtualenv(a.Label) && !inVirtualenv(b.Label)
		if !sameBuild && (a.Label != b.Label && files.Resolve(filepath.Dir(a.Label)) != files.Resolve(filepath.Dir(b.Label)) || a.Sum == "") {
			return a.Label, b.Label
		}
	}
	return "", ""
}

func inVirtualenv(program string) bool {
	return isRegular(filepath.Join(filepath.Dir(program), "../pyvenv.cfg"))
}

// Builds names the programs that were found in the Nix store itself, as a
// development shell's are, and not through a profile. It is empty if none was.
func (k Key) Builds() string {
	return strings.Join(slices.DeleteFunc(k.Programs(), func(path string) bool {
		return !slices.ContainsFunc(k.Roots, func(root string) bool { return strings.HasPrefix(path, root+"/") })
	}), " ")
}
