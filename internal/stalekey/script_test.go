package stalekey

import (
	"slices"
	"testing"
)

// A keeper reads users' scripts before each launch, so no text may make it panic or hang.
func FuzzShellScript(f *testing.F) {
	for _, script := range []string{
		"cd \"$(dirname \"$0\")\" && A=${B:-~/c} exec python3 app.py \"$@\" 2>&1 >log &",
		"main() {\n if [ -e x ]; then . ./x; fi\n for i in *; do :; done\n}\nmain",
		"cat <<-'END' >a.py\n`pwd`\nEND\ncase $1 in a) nice -n 1 node a ;; esac # \\",
		"export A=1 B; function f { env -i X=1 sh -c 'make && ./a'; }; f <<<\"",
	} {
		f.Add(script)
	}
	dir := f.TempDir()
	f.Fuzz(func(t *testing.T, script string) {
		if slices.ContainsFunc(simpleCommands(script), func(words []string) bool { return len(words) == 0 }) {
			t.Error("a command has no words")
		}
		new(command).addShell(script, shellState{dir: dir, env: map[string]string{"PATH": "/usr/bin:/bin"}, script: dir + "/run"})
	})
}
