package supervisor

import (
	"cmp"
	"context"
	"errors"
	"net/netip"
	"slices"
	"strconv"
	"strings"

	"github.com/toolctl-dev/toolctl"
	"github.com/toolctl-dev/toolctl/internal/sys/sockets"
)

// findAddress sets Address and URL, from the Port and Sockets that st has.
func (s *Supervisor) findAddress(st *Status) {
	probedByHTTP := s.spec.Ready.Kind == toolctl.ProbeHTTP || s.spec.Health.Probe.Kind == toolctl.ProbeHTTP
	if st.Port != 0 && s.spec.Activation != toolctl.ActivationProxy {
		if at, ok := sockets.Listening(st.Port); ok {
			st.Address = at.String()
		}
		if probedByHTTP && st.Address != "" {
			st.URL = "http://" + st.Address
			return
		}
		probedByHTTP = false // that says nothing of its sockets
	}
	socket := toolctl.Address(st.Sockets["http"])
	names := slices.DeleteFunc(s.spec.SocketNames(), func(name string) bool { return s.spec.Sockets[name].Network() == "udp" })
	if socket == "" && probedByHTTP && len(names) > 0 {
		socket = toolctl.Address(st.Sockets[names[0]]) // as the probe chooses
	}
	if at, err := socket.AddrPort(); err == nil && socket.Network() == "tcp" && st.State != Failed {
		st.URL = "http://" + onLoopback(at).String()
	}
}

// onLoopback replaces a wildcard, which a browser may refuse.
func onLoopback(at netip.AddrPort) netip.AddrPort {
	switch at.Addr() {
	case netip.IPv4Unspecified():
		return netip.AddrPortFrom(netip.AddrFrom4([4]byte{127, 0, 0, 1}), at.Port())
	case netip.IPv6Unspecified():
		return netip.AddrPortFrom(netip.IPv6Loopback(), at.Port())
	}
	return at
}

// anotherProgram is how every error about a taken address names its holder. Some
// of them reach a client only as text, from the keeper's record.
const anotherProgram = "another program"

// nameHolder says in an error about a taken address which daemon has it, if one does.
func (s *Supervisor) nameHolder(ctx context.Context, err error) error {
	name := s.findHolder(ctx, err.Error())
	if name == "" {
		return err
	}
	if failed, ok := errors.AsType[*StartError](err); ok {
		failed.Reason = strings.Replace(failed.Reason, anotherProgram, name, 1)
	}
	return reworded{err, strings.Replace(err.Error(), anotherProgram, name, 1)}
}

// withHolder is nameHolder for the reason of a status.
func (s *Supervisor) withHolder(ctx context.Context, reason string) string {
	return strings.Replace(reason, anotherProgram, cmp.Or(s.findHolder(ctx, reason), anotherProgram), 1)
}

// findHolder describes the daemon that has the address which a message calls taken, or returns "".
func (s *Supervisor) findHolder(ctx context.Context, message string) string {
	if !strings.Contains(message, anotherProgram) {
		return ""
	}
	words := strings.FieldsFunc(message, func(r rune) bool { return r < '0' || r > '9' })
	disputed := slices.DeleteFunc(endpoints(s.spec, s.spec.Port.Min), func(e string) bool {
		if strings.HasPrefix(e, "/") {
			return !strings.Contains(message, e)
		}
		_, port, _ := strings.Cut(e, " ")
		return !slices.Contains(words, port)
	})
	for _, app := range slices.Compact([]string{s.spec.App, "toolctl"}) {
		others, _ := List(app, Options{StateDir: s.dir.Base()}) // without them the error stays as it is
		for _, other := range others {
			held := endpoints(other.spec, other.dir.Record().Port)
			if other.dir == s.dir || !slices.ContainsFunc(held, func(e string) bool { return slices.Contains(disputed, e) }) {
				continue
			}
			if st, _ := other.status(ctx, false); st.Port == 0 && len(st.Sockets) == 0 {
				continue
			}
			if other.spec.Project == "" {
				return "the user daemon " + other.spec.Name
			}
			return "the daemon " + other.spec.Name + " of the project " + other.spec.Project
		}
	}
	return ""
}

// endpoints lists a port and a Spec's sockets, each as a path or as "tcp 8080".
func endpoints(spec toolctl.Spec, port int) []string {
	all := []string{"tcp " + strconv.Itoa(port)}
	if port == 0 {
		all = nil
	}
	for _, address := range spec.Sockets {
		if at, err := address.AddrPort(); err == nil {
			all = append(all, address.Network()+" "+strconv.Itoa(int(at.Port())))
		} else {
			all = append(all, address.String())
		}
	}
	return all
}

// reworded is an error with another text.
type reworded struct {
	err  error
	text string
}

func (r reworded) Error() string { return r.text }
func (r reworded) Unwrap() error { return r.err }
