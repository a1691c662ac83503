package stalekey

import (
	"regexp"
	"strings"
	"testing"
)

func FuzzShebangOf(f *testing.F) {
	for _, seed := range []string{"", "#!", "#!/bin/sh\necho\n", "#! /usr/bin/env -S a b\r\n", "\ufeff#!/bin/sh\n", "\x7fELF\n#!x", "#!" + strings.Repeat("é", 300)} {
		f.Add(seed)
	}
	firstLine := regexp.MustCompile(`\A#!(.*)`)
	f.Fuzz(func(t *testing.T, file string) {
		var want string
		if match := firstLine.FindStringSubmatch(file); match != nil {
			want = match[1][:min(len(match[1]), 510)]
		}
		if got := shebangOf(strings.NewReader(file)); string(got) != want {
			t.Errorf("shebangOf(%q) = %q, want %q", file, got, want)
		}
	})
}
