package toolctl

import (
	"slices"
	"strings"
)

// overlap refuses a daemon that cannot run twice, or whose old program could
// pass the new one's ready probe.
func (v *validator) overlap(s Spec) {
	if !s.Overlap {
		return
	}
	v.refuse("overlap", s.Native, "a native daemon holds the instance lock itself, so two cannot run at once; remove overlap, or native")
	v.refuse("overlap", s.Port != Port{} && s.Port.Min == s.Port.Max,
		`two programs cannot bind one fixed port; move the number to sockets, and set port = "auto" and activation = "proxy"`)
	v.refuse("overlap", s.Ready.Kind == ProbeSocket,
		"two programs cannot bind the one path in ready.socket; pass the socket with sockets, and choose another ready probe")
	v.refuse("overlap", s.Ready.Kind == ProbeCommand && (s.Port == Port{} || !slices.ContainsFunc(s.Ready.Command, namesPort)),
		`the old program could answer ready.command; have the command ask {port} with port = "auto", or use ready = "notify", ready.http or ready.log`)
}

func namesPort(word string) bool {
	return strings.Contains(word, "{port}") || strings.Contains(word, "$PORT") || strings.Contains(word, "${PORT}")
}
