package onchange

import (
	"fmt"
	"testing"
	"time"
)

func TestLoopsAreToldFromEdits(t *testing.T) {
	const ms = time.Millisecond
	for name, c := range map[string]struct {
		write   func(i int) write
		looping string
		after   int
	}{
		"at each start":       {func(int) write { return write{path: "/p/pid", delay: -5 * ms} }, "/p/pid", maxRegular},
		"every few seconds":   {func(int) write { return write{path: "/p/state", delay: 5000 * ms} }, "/p/state", maxRegular},
		"on a busy machine":   {func(i int) write { return write{path: "/p/pid", delay: time.Duration(i%2) * 500 * ms} }, "/p/pid", maxQuick},
		"under a new name":    {func(i int) write { return write{path: fmt.Sprint("/p/logs/", i)} }, "/p/logs", maxRegular},
		"without a pause":     {func(int) write { return write{path: "/p/log", constant: true} }, "/p/log", 1},
		"its own module":      {func(int) write { return write{path: "/p/gen.py", delay: -ms, isCode: true} }, "/p/gen.py", maxQuick},
		"a person's saves":    {func(i int) write { return write{path: "/p/conf", delay: time.Duration(2+i%3) * time.Second} }, "", 0},
		"quick edits to code": {func(int) write { return write{path: "/p/app.py", delay: 10 * ms, isCode: true} }, "", 0},
		"another program's":   {func(int) write { return write{path: "/p/conf", delay: 500 * ms, byOthers: true} }, "", 0},
	} {
		var d loopDetector
		looping, after := "", 0
		for i := 1; i <= 30 && looping == ""; i++ {
			if looping = d.add(c.write(i)); looping != "" {
				after = i
			}
		}
		if looping != c.looping || after != c.after {
			t.Errorf("%s: %q after %d changes, want %q after %d", name, looping, after, c.looping, c.after)
		}
	}
}
