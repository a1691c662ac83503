package main

import (
	"cmp"
	"time"

	"github.com/toolctl-dev/toolctl/bench/turns"
)

type trial = turns.Trial

// medians runs the trials for so many rounds, unless the user has asked for another number.
func (l *lab) medians(rounds int, trials ...trial) ([]float64, error) {
	return turns.Medians(cmp.Or(l.runs, rounds), trials...)
}

func milliseconds(d time.Duration) float64 { return d.Seconds() * 1e3 }
func microseconds(d time.Duration) float64 { return d.Seconds() * 1e6 }

func megabytesPerSecond(size int, d time.Duration) float64 { return float64(size) / 1e6 / d.Seconds() }
