// Package turns measures several pieces of work side by side.
package turns

import "slices"

// A Trial does the work once, checks it, and returns what it measured.
type Trial = func() (float64, error)

// Medians runs the trials in turn for so many rounds, after a warm-up of a tenth
// as many. Each round begins with the next trial, so that none always comes first.
func Medians(rounds int, trials ...Trial) ([]float64, error) {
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
		out[i] = Median(s)
	}
	return out, nil
}

// Median returns the middle sample, or the mean of the two in the middle.
func Median(samples []float64) float64 {
	s := slices.Sorted(slices.Values(samples))
	return (s[(len(s)-1)/2] + s[len(s)/2]) / 2
}
