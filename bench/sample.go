package main

import (
	"cmp"
	"slices"
	"time"
)

// A trial does the work once, checks it, and returns what it measured.
type trial func() (float64, error)

// medians runs the trials in turn for so many rounds, after a warm-up of a tenth
// as many. Each round begins with the next trial, so that none always comes first.
func (l *lab) medians(rounds int, trials ...trial) ([]float64, error) {
	rounds = cmp.Or(l.runs, rounds)
	warmUp := max(1, rounds/10)
	samples := make([][]float64, len(trials))
	for round := range warmUp + rounds {
		for turn := range trials {
			i := (round + turn) % len(trials)
			sample, err := trials[i]()
			if err != nil {
				return nil, err
			}
			if round >= warmUp {
				samples[i] = append(samples[i], sample)
			}
		}
	}
	out := make([]float64, len(trials))
	for i, s := range samples {
		slices.Sort(s)
		out[i] = (s[(rounds-1)/2] + s[rounds/2]) / 2
	}
	return out, nil
}

func milliseconds(d time.Duration) float64 { return d.Seconds() * 1e3 }
func microseconds(d time.Duration) float64 { return d.Seconds() * 1e6 }

func megabytesPerSecond(size int, d time.Duration) float64 { return float64(size) / 1e6 / d.Seconds() }
