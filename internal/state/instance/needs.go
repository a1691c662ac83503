package instance

import (
	"maps"
	"slices"
	"strconv"
	"strings"

	"github.com/toolctl-dev/toolctl"
)

// Need is what a daemon or a task gives to one that needs it.
type Need struct {
	Name string `json:"name"`
	Dir  Dir    `json:"dir"`
	Task bool   `json:"task,omitempty"`
	// Port is zero if there is none, or while a Picked one is not known.
	Port    int               `json:"port,omitempty"`
	Picked  bool              `json:"picked,omitempty"`
	Exports map[string]string `json:"exports,omitempty"`
	// Needs are its own, if its Exports name their ports.
	Needs Needs `json:"needs,omitempty"`
}

// Needs are those of one Spec, in its order.
type Needs []Need

// AsNeed describes an instance to those that need it. A daemon's only network socket
// counts as its port if it has no other, or if that is behind the proxy, where
// it closes when idle and moves at each overlap.
func (d Dir) AsNeed(spec toolctl.Spec, needs func() Needs) Need {
	need := Need{Name: spec.Name, Dir: d, Task: spec.Task != nil, Exports: spec.Exports, Picked: spec.Port.Min != spec.Port.Max}
	if !need.Picked {
		need.Port = spec.Port.Min
	}
	if names := spec.SocketNames(); len(names) == 1 && (spec.Port.Min == 0 || spec.Activation == toolctl.ActivationProxy) {
		if address, err := spec.Sockets[names[0]].AddrPort(); err == nil {
			need.Port, need.Picked = int(address.Port()), false
		}
	}
	if slices.ContainsFunc(slices.Collect(maps.Values(spec.Exports)), func(value string) bool { return strings.Contains(value, ".port}") }) {
		need.Needs = needs()
	}
	return need
}

// Current returns the needs with the ports that they picked last.
func (needs Needs) Current() Needs {
	needs = slices.Clone(needs)
	for i, need := range needs {
		if needs[i].Needs = need.Needs.Current(); need.Picked {
			needs[i].Port = need.Dir.Record().Port
		}
	}
	return needs
}

// Expand returns spec with each "{NAME.port}" replaced, and with the needs'
// exports below its own Env. A port that is not known stays as it is written.
func (needs Needs) Expand(spec toolctl.Spec) toolctl.Spec {
	if len(needs) == 0 {
		return spec
	}
	ports := needs.replacer()
	for _, argv := range []*[]string{&spec.Command, &spec.Ready.Command, &spec.Health.Probe.Command} {
		*argv = slices.Clone(*argv)
		for i, word := range *argv {
			(*argv)[i] = ports.Replace(word)
		}
	}
	env := map[string]string{}
	for _, need := range needs {
		exports, _ := need.Variables()
		maps.Copy(env, exports)
	}
	for name, value := range spec.Env {
		env[name] = ports.Replace(value)
	}
	spec.Env = env
	return spec
}

func (needs Needs) replacer(pairs ...string) *strings.Replacer {
	for _, need := range needs {
		if need.Port != 0 {
			pairs = append(pairs, "{"+need.Name+".port}", strconv.Itoa(need.Port))
		}
	}
	return strings.NewReplacer(pairs...)
}

// Variables returns the exports with their ports filled in. It leaves out those
// whose port is not known yet, and names the daemon that has to pick it.
func (need Need) Variables() (exports map[string]string, unknown string) {
	ports, exports := need.Needs.replacer("{port}", strconv.Itoa(need.Port)), map[string]string{}
	for name, value := range need.Exports {
		missing := slices.IndexFunc(need.Needs, func(n Need) bool { return n.Picked && n.Port == 0 && strings.Contains(value, "{"+n.Name+".port}") })
		switch {
		case need.Port == 0 && strings.Contains(value, "{port}"):
			unknown = need.Name
		case missing >= 0:
			unknown = need.Needs[missing].Name
		default:
			exports[name] = ports.Replace(value)
		}
	}
	return exports, unknown
}

// Change reports whether the needs change how spec is launched.
func (needs Needs) Change(spec toolctl.Spec) bool {
	words := strings.Join(slices.Concat(spec.Command, spec.Ready.Command, spec.Health.Probe.Command, slices.Collect(maps.Values(spec.Env))), " ")
	return slices.ContainsFunc(needs, func(need Need) bool {
		return need.Task || len(need.Exports) > 0 || strings.Contains(words, "{"+need.Name+".port}")
	})
}
