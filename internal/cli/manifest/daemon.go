package manifest

import (
	"errors"
	"slices"
	"strings"

	"github.com/toolctl-dev/toolctl"
)

// daemons returns the document's daemons in the order declared. Their needs
// have names but no scope yet.
func (d *document) daemons() ([]Daemon, error) {
	root, err := d.parse()
	if err != nil {
		return nil, err
	}
	var declared []Daemon
	for name, v := range root.entries() {
		if name != "daemon" {
			v.unknownAtTop()
		} else if !v.isTable() {
			v.fail("is "+v.kind()+", not a table", "start each daemon with [daemon.NAME]")
		}
		for _, entry := range v.entries() {
			declared = append(declared, Daemon{Spec: entry.spec(), File: d.file})
		}
	}
	if d.err != nil {
		return nil, d.err
	}
	slices.SortFunc(declared, func(a, b Daemon) int { return d.offset(a.key()) - d.offset(b.key()) })
	return declared, nil
}

func (v value) spec() toolctl.Spec {
	spec := toolctl.Spec{App: app, Name: v.name(), Project: v.doc.project}
	if !v.isTable() {
		v.fail("is "+v.kind()+", not a table", "start each daemon with [daemon.NAME], and put its keys below")
	}
	v.storeKeys(slices.DeleteFunc(keysOf(&spec), func(k key) bool { return k.of&daemons == 0 }), "")
	if spec.Command == nil {
		v.fail("has no command", `add one, such as command = ["./server", "--verbose"]`)
	}
	if specErr, ok := errors.AsType[*toolctl.SpecError](spec.Validate()); ok && v.doc.err == nil {
		if specErr.Key != "name" {
			v.key = append(slices.Clip(v.key), strings.SplitN(specErr.Key, ".", 2)...)
		}
		v.check(specErr.Err)
		v.doc.err.Err = specErr
	}
	return spec
}
