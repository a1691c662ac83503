package cli

import (
	"fmt"
	"strings"
	"testing"

	"github.com/toolctl-dev/toolctl/units"
)

func FuzzRewordVerifyLine(f *testing.F) {
	rendered := []units.File{
		{Name: "d.service", Content: []byte("[Service]\nNice=high\nColour=red\n")},
		{Name: "d.a.socket", Content: []byte("[Socket]\nBacklog=many\n")},
	}
	f.Add("Unknown key 'Colour' in section [Service], ignoring.", false, uint8(3))
	f.Add("Failed to parse: many", true, uint8(2))
	f.Add("d.service: Command x is not executable", false, uint8(0))
	f.Add("/usr/lib/systemd/user/other.service:2: Unknown key", true, uint8(1))
	f.Add("/tmp/d.service:2: is in the message", true, uint8(2))
	f.Add("just past the end", false, uint8(4))
	f.Fuzz(func(t *testing.T, message string, socket bool, number uint8) {
		if got := rewordVerifyLine(message, rendered); got != "" && !strings.Contains(message, "d.service:") && !strings.Contains(message, "d.a.socket:") {
			t.Errorf("%q is about neither file, and gives %q", message, got)
		}
		if got := rewordVerifyLine("d.service: "+message, rendered); got != "systemd says: "+message {
			t.Errorf("%q about the whole service gives %q", message, got)
		}
		file := rendered[0]
		if socket {
			file = rendered[1]
		}
		var want string
		for i, directive := range strings.Fields(string(file.Content)) {
			if i+1 == int(number) {
				want = "systemd says of " + directive + ": " + message
			}
		}
		line := fmt.Sprintf("/tmp/toolctl-check1/%s:%d: %s", file.Name, number, message)
		if got := rewordVerifyLine(line, rendered); got != want {
			t.Errorf("%q gives %q, want %q", line, got, want)
		}
	})
}
