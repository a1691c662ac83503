package main

import (
	"fmt"

	"github.com/toolctl-dev/toolctl/bench/storebench"
)

// store sets targets beside the rows of package storebench, which has the method.
func store(l *lab) ([]row, error) {
	targets := []target{
		atLeast(2), // bbolt's Batch with its defaults
		{},         // tuned to the number of writers
		atMost(1.3),
		limit(10),
		linear,
	}
	measured, err := storebench.Run(l.dir)
	if err != nil {
		return nil, err
	}
	if len(measured) != len(targets) {
		return nil, fmt.Errorf("there are %d targets for %d rows", len(targets), len(measured))
	}
	var rows []row
	for i, r := range measured {
		rows = append(rows, row{"Store: " + r.Work, r.Peer, r.Ours, r.Theirs, r.Unit, targets[i]})
	}
	return rows, nil
}
