package manifest

import (
	"errors"
	"fmt"
	"slices"
	"strings"

	"github.com/toolctl-dev/toolctl"
)

// read fills in the document's daemons and tasks, in the order declared, and its groups.
// Their needs and members have names but no scope yet.
func (d *document) read() {
	root, err := d.parse()
	if d.err = err; err != nil {
		return
	}
	for name, v := range root.entries() {
		switch {
		case name != "daemon" && name != "task" && name != "group":
			v.unknownAtTop()
		case !v.isTable() && name == "group":
			v.fail("is "+v.kind()+", not a table", `write [group], and below it lines such as backend = ["db", "api"]`)
		case !v.isTable():
			v.fail("is "+v.kind()+", not a table", fmt.Sprintf("start each %s with [%[1]s.NAME]", name))
		}
		for _, entry := range v.entries() {
			if name == "group" {
				d.groups = append(d.groups, entry.group())
			} else {
				d.daemons = append(d.daemons, Daemon{Spec: entry.spec(), File: d.file})
			}
		}
	}
	slices.SortFunc(d.daemons, func(a, b Daemon) int { return d.offset(a.key()) - d.offset(b.key()) })
}

// checkName applies the rule for a daemon's name.
func checkName(name string) error {
	return errors.Unwrap(toolctl.Spec{App: app, Name: name, Dir: "/", Command: shell("")}.Validate())
}

func (v value) spec() toolctl.Spec {
	spec := toolctl.Spec{App: app, Name: v.name(), Project: v.doc.project}
	of := daemons
	if v.key[0] == "task" {
		of, spec.Task = tasks, &toolctl.Task{}
	}
	if !v.isTable() {
		v.fail("is "+v.kind()+", not a table", fmt.Sprintf("start each %s with [%[1]s.NAME], and put its keys below", v.key[0]))
	}
	v.storeKeys(slices.DeleteFunc(keysOf(&spec), func(k key) bool { return k.of&of == 0 }), "")
	if spec.Command == nil {
		v.fail("has no command", `add one, such as command = ["./server", "--verbose"]`)
	}
	if _, isSet := spec.Env[runtimeVariable]; v.doc.ownRuntimeDir != "" && !isSet {
		// The program must find the directory that its paths name.
		if spec.Env == nil {
			spec.Env = map[string]string{}
		}
		spec.Env[runtimeVariable] = v.doc.ownRuntimeDir
	}
	v.doc.ownRuntimeDir = ""
	if specErr, ok := errors.AsType[*toolctl.SpecError](spec.Validate()); ok && v.doc.err == nil {
		if specErr.Key != "name" {
			v.key = append(slices.Clip(v.key), strings.SplitN(specErr.Key, ".", 2)...)
		}
		v.check(specErr.Err)
		v.doc.err.Err = specErr
	}
	return spec
}
