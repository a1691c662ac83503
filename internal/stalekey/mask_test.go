package stalekey

import (
	"bytes"
	"encoding/binary"
	"runtime"
	"strings"
	"testing"

	"github.com/toolctl-dev/toolctl/internal/testing/nixtest"
	"github.com/toolctl-dev/toolctl/internal/testing/testenv"
)

// asReleased returns a key as a daemon of revision 0 has recorded it.
func asReleased(k Key) Key {
	k.Revision = 0
	return k
}

func TestBuildIDsOfStorePathsDoNotCount(t *testing.T) {
	if runtime.GOOS != "linux" {
		t.Skip("it needs an ELF linker")
	}
	t.Parallel()
	testenv.Need(t, "cc", "objcopy")
	s := nixtest.New(t)
	p := newProject(t)
	p.StoreDir = s.Dir
	build := func(salt, status string) Key {
		out := s.Build(nixtest.Package{Name: "app-1", Salt: salt, Script: `mkdir $out
			echo "const char *home = \"$out\"; int main(void) { return ` + status + `; }" | cc -xc - -Wl,--build-id=sha1 -o d
			cp d d.debug; objcopy --strip-all --add-gnu-debuglink=d.debug d $out/d`})
		p.Spec.Command, p.Spec.Watch, p.Env = []string{out + "/d"}, []string{out + "/d"}, map[string]string{"HOME": out}
		return p.key()
	}
	first, rebuilt, changed := build("1", "0"), build("2", "0"), build("3", "1")
	if first.Sum == rebuilt.Sum {
		t.Fatal("the two builds have one build ID")
	}
	expect(t, Compare(first, rebuilt), Fresh)
	expect(t, Compare(asReleased(first), first), Fresh)
	if got := Compare(first, changed); got.State != Stale || !strings.HasPrefix(got.Reasons[0], "app-1 changed") {
		t.Errorf("after a change to the code: %v", got)
	}
}

func TestSignaturesOfStorePathsDoNotCount(t *testing.T) {
	t.Parallel()
	p := newProject(t)
	p.StoreDir = p.dir
	// A Mach-O header, LC_UUID, LC_CODE_SIGNATURE, the code and the signature.
	build := func(hash, derived, code string, fat bool) Key {
		root := strings.Repeat(hash, hashLen) + "-app-1"
		code += p.at(root) + "\x00"
		var b bytes.Buffer
		if fat {
			must(t, binary.Write(&b, binary.BigEndian, []uint32{0xcafebabe, 1, 0x100000c, 0, 28, uint32(88 + len(code)), 0}))
		}
		must(t, binary.Write(&b, binary.LittleEndian, []uint32{0xfeedfacf, 0x100000c, 0, 2, 2, 40, 0, 0, 0x1b, 24}))
		b.WriteString(strings.Repeat(derived, 16))
		must(t, binary.Write(&b, binary.LittleEndian, []uint32{0x1d, 16, uint32(72 + len(code)), 16}))
		p.write(root+"/d", b.String()+code+strings.Repeat(derived, 16))
		p.Spec.Command = []string{p.at(root + "/d")}
		return p.key()
	}
	for _, fat := range []bool{false, true} {
		first := build("a", "1", "code", fat)
		expect(t, Compare(first, build("b", "2", "code", fat)), Fresh)
		if got := Compare(first, build("c", "1", "edit", fat)); got.State != Stale {
			t.Errorf("after a change to the code: %v", got)
		}
	}
}
