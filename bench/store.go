package main

import "github.com/toolctl-dev/toolctl/bench/storebench"

// store returns the rows of package storebench, which has the method.
func store(l *lab) (rows []row, err error) {
	measured, err := storebench.Run(l.dir)
	for _, r := range measured {
		rows = append(rows, row{"Store: " + r.Work, r.Peer, r.Ours, r.Theirs, r.Unit})
	}
	return rows, err
}
