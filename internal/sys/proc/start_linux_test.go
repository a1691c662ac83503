package proc

import (
	"fmt"
	"strings"
	"testing"
)

func FuzzParseStatus(f *testing.F) {
	f.Add("Name:\ttoolctl\nState:\tR (running)", uint16(0o22), uint64(0))
	f.Add("Name:\tUmask:\t0777", uint16(0), uint64(1<<63|1))
	f.Add("Umask:\t9\nSigIgn:\tx", uint16(0o77), uint64(0x1000))
	f.Add("Umask:\t-22", uint16(0o777), uint64(6))
	f.Fuzz(func(t *testing.T, others string, umask uint16, ignored uint64) {
		// Linux before 4.7 has no line for the umask.
		if got, _ := parseStatus(others); got < -1 || got != -1 && !strings.Contains(others, "Umask:") {
			t.Errorf("the umask in %q is %#o", others, got)
		}
		umask &= 0o777
		text := fmt.Sprintf("%s\nUmask:\t%04o\nSigBlk:\t%016x\nSigIgn:\t%016x\nSigCgt:\t%016[3]x\n", others, umask, ^ignored, ignored)
		if gotUmask, gotIgnored := parseStatus(text); gotUmask != int(umask) || gotIgnored != ignored {
			t.Errorf("%q has the umask %#o and ignores %#x", text, gotUmask, gotIgnored)
		}
	})
}
