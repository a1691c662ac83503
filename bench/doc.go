// Bench measures toolctl beside its peers, and prints a Markdown table.
//
//	cd bench && go run . [-only REGEXP] [-runs N] [-busy]
//
// It needs Linux, root or sudo, and the peers from Debian; it names any package
// that is missing. It checks that the machine is idle before the run and after
// each benchmark, and stops if it is not, unless -busy is given. A complete run
// without flags also writes the figures into docs/performance.md.
//
// # Method
//
// Programs are built as a release is, without cgo. Each benchmark runs as an
// unprivileged user, in namespaces of its own with a new systemd user manager,
// and nothing that it starts outlives it. State and logs lie in $TMPDIR, or else
// in /var/tmp, which should be a real disk.
//
// Both sides run the same program, and have their default settings unless a row
// says otherwise. They take turns sample by sample, and each round begins with
// the next one. The first rounds are a warm-up and do not count. After the clock
// has stopped, each sample checks that the work was done. Figures are medians,
// and the ratio is ours divided by the peer's.
//
// The comment on each benchmark's function says what it counts as done.
package main
