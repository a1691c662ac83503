// Bench measures toolctl beside its peers, and prints a Markdown table.
//
//	cd bench && go run . [-only REGEXP] [-runs N]
//
// It needs Linux, root or sudo, and the peers from Debian; it names any package
// that is missing. A missed target is a result, not a failure: the exit status
// is 1 only if something could not be measured.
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
// and the ratio is ours divided by the peer's. "Linear" means that an item costs
// at most a quarter more at ten times the size.
//
// The comment on each benchmark's function says what it counts as done.
package main
