package store

import (
	"bytes"
	"errors"
	"maps"
	"os"
	"path/filepath"
	"reflect"
	"slices"
	"testing"
)

func TestLogCutAtAnyByte(t *testing.T) {
	for _, inSnapshot := range []int{0, 2} {
		dir := build(t, inSnapshot, 2).write(t)
		s := openList(t, dir, manual, noSync)
		ends := map[int]int{} // the log's size, by the number of events
		if inSnapshot == 0 {
			ends[1] = bytes.Index(readImage(t, dir)[logName], []byte("[1]}\n")) + len("[1]}\n")
			ends[2] = int(s.log.size)
		}
		for _, write := range [][]int{{3, 4, 5}, {6}} {
			must(t, s.Append(write...))
			ends[slices.Max(write)] = int(s.log.size)
		}
		im := readImage(t, dir)
		log := im[logName]
		for cut := range len(log) + 1 {
			whole := inSnapshot
			for events, end := range ends {
				if end <= cut {
					whole = max(whole, events)
				}
			}
			// A power cut can also leave zeros where the rest should be.
			for _, zeros := range []int{0, len(log) - cut} {
				im[logName] = slices.Concat(log[:cut], make([]byte, zeros))
				dir := im.write(t)
				s := openList(t, dir, manual, noSync)
				must(t, errors.Join(s.Append(100), s.Close()))
				expectStored(t, dir, append(upTo(whole), 100)...)
			}
		}
	}
}

// openLoss returns the Loss with which dir is refused, and checks that the
// failed Open changed nothing.
func openLoss(t *testing.T, dir string) *Loss {
	t.Helper()
	before := readImage(t, dir)
	_, err := open(t.Context(), dir, push, manual, noSync)
	loss, ok := errors.AsType[*Loss](err)
	if !ok {
		t.Fatalf("got %v, want a Loss", err)
	}
	if !reflect.DeepEqual(readImage(t, dir), before) {
		t.Fatal("a failed Open changed the files")
	}
	return loss
}

func TestAnyChangedByteOfTheLogIsReported(t *testing.T) {
	im := build(t, 2, 5)
	log := im[logName]
	for i := range log {
		im[logName] = slices.Clone(log)
		im[logName][i] ^= 1
		loss := openLoss(t, im.write(t))
		line := bytes.Count(log[:i], []byte("\n")) // the header is line 0
		kept := uint64(line + 1)
		if line == 0 && log[i] != '\n' {
			kept = 5
		} else if line == 0 {
			kept = 2
		}
		start := int64(bytes.LastIndexByte(log[:i], '\n') + 1)
		if loss.Kept != kept || loss.Files[0].Offset != start || loss.Last != 5 && !loss.MaybeMore {
			t.Fatalf("byte %d: got %+v, want %d kept and offset %d", i, *loss, kept, start)
		}
	}
}

func TestDamageIsReportedAndSetAside(t *testing.T) {
	spoil := func(event string) func(image) {
		return func(im image) { im[logName] = bytes.Replace(im[logName], []byte(event), []byte("[9]"), 1) }
	}
	lines := func(order ...int) func(image) {
		return func(im image) {
			all := bytes.SplitAfter(im[logName], []byte("\n"))
			im[logName] = nil
			for _, i := range order {
				im[logName] = append(im[logName], all[i]...)
			}
		}
	}
	uncut := func(im image) { im[logName] = build(t, 0, 6)[logName] }
	for name, c := range map[string]struct {
		damage func(image)
		kept   int
		report string
	}{
		"a line in the middle": {spoil("[4]"), 3, "log.jsonl: line 3 does not match its checksum; events 4 to 6 are lost"},
		"the last line":        {spoil("[6]"), 5, "log.jsonl: line 5 does not match its checksum; whatever followed event 5 is lost"},
		"a missing line":       {lines(0, 1, 2, 4), 4, "log.jsonl: line 4 has event 6 where 5 should be; events 5 to 6 are lost"},
		"a repeated line":      {lines(0, 1, 2, 2, 3, 4), 6, "log.jsonl: line 4 has event 4 where 5 should be; no event is lost"},
		"a line that the snapshot covers": {func(im image) { uncut(im); spoil("[1]")(im) }, 6,
			"log.jsonl: line 2 does not match its checksum; no event is lost"},
		"a snapshot that the log covers": {func(im image) { uncut(im); im[snapshotName] = []byte{} }, 6,
			"snapshot.json.zst: it does not match its checksum; no event is lost"},
		"half a snapshot": {func(im image) { im[snapshotName] = im[snapshotName][:20] }, 0,
			"snapshot.json.zst: it does not decompress: unexpected EOF; log.jsonl: it needs a snapshot of event 2; events 1 to 6 are lost"},
		"an older snapshot": {func(im image) { im[snapshotName] = build(t, 1, 1)[snapshotName] }, 1,
			"snapshot.json.zst: it ends at event 1, before the log begins; log.jsonl: it needs a snapshot of event 2; events 2 to 6 are lost"},
		"no snapshot": {func(im image) { delete(im, snapshotName) }, 0,
			"snapshot.json.zst: it is missing; log.jsonl: it needs a snapshot of event 2; events 1 to 6 are lost"},
		"no log": {func(im image) { delete(im, logName) }, 2, "log.jsonl: it is missing; whatever followed event 2 is lost"},
		"two empty files": {func(im image) { im[logName], im[snapshotName] = []byte{}, []byte{} }, 0,
			"snapshot.json.zst: it does not match its checksum; whatever followed event 0 is lost"},
	} {
		t.Run(name, func(t *testing.T) {
			im := build(t, 2, 6)
			c.damage(im)
			dir := im.write(t)
			loss := openLoss(t, dir)
			if loss.Error() != c.report || loss.Kept != uint64(c.kept) {
				t.Errorf("kept %d: %v\nwant %d: %s", loss.Kept, loss, c.kept, c.report)
			}

			s := openList(t, dir, Options{AcceptLoss: func(l *Loss) bool { return reflect.DeepEqual(l, loss) }}, noSync)
			must(t, errors.Join(s.Append(100), s.Close()))
			expectStored(t, dir, append(upTo(c.kept), 100)...)
			for _, f := range loss.Files {
				original, existed := im[filepath.Base(f.Path)]
				if backup, err := os.ReadFile(f.Backup); existed != (err == nil) || !bytes.Equal(backup, original) {
					t.Errorf("%s was not set aside as %q: %v", f.Path, f.Backup, err)
				}
			}
		})
	}
}

func TestTheThreeNewestBackupsAreKept(t *testing.T) {
	dir := newDir(t)
	for _, junk := range []string{"a\n", "b\n", "c\n", "d\n"} {
		must(t, os.WriteFile(filepath.Join(dir, logName), []byte(junk), 0o600))
		must(t, openList(t, dir, accepting, noSync).Close())
	}
	got := readImage(t, dir)
	delete(got, logName)
	delete(got, snapshotName)
	if want := (image{"log.jsonl.bak": []byte("d\n"), "log.jsonl.bak.2": []byte("c\n"), "log.jsonl.bak.3": []byte("b\n")}); !reflect.DeepEqual(got, want) {
		t.Errorf("got %q", got)
	}
}

func sealLines(members ...string) (out []byte) {
	for _, m := range members {
		out = appendChecksummed(out, []byte(m))
	}
	return out
}

func packedLine(t testing.TB, members string) []byte {
	packed, err := compress(sealLines(members))
	must(t, err)
	return packed
}

func TestUnknownFieldsAreIgnored(t *testing.T) {
	expectStored(t, image{
		snapshotName: packedLine(t, `"version":1,"by":"x","seq":1,"state":[1]}`),
		logName:      sealLines(`"version":1,"after":1,"by":"x"}`, `"note":"x"}`, `"at":{},"seq":2,"events":[2]}`),
	}.write(t), 1, 2)
}

func TestAnotherBuildsFilesAreNeverRepaired(t *testing.T) {
	for _, c := range []struct {
		files image
		want  string
		newer bool
	}{
		{image{logName: sealLines(`"after":"new shape","version":2}`)}, "log.jsonl has format 2", true},
		{image{snapshotName: packedLine(t, `"version":2}`)}, "snapshot.json.zst has format 2", true},
		{image{logName: sealLines(`"version":1}`, `"seq":1,"events":["x"]}`)}, "line 2 of log.jsonl does not fit", false},
		{image{snapshotName: packedLine(t, `"version":1,"state":"x"}`)}, "state does not fit", false},
	} {
		dir := c.files.write(t)
		_, err := Open(t.Context(), dir, push, accepting)
		expectError(t, err, c.want)
		if errors.Is(err, errors.ErrUnsupported) != c.newer || !reflect.DeepEqual(readImage(t, dir), c.files) {
			t.Errorf("%s: wrong kind of error, or the files changed", c.want)
		}
	}
}

// The files in testdata were written by the first release. Never regenerate
// them: a new format gets a directory of its own.
func TestFormat1StillOpens(t *testing.T) {
	fixture := readImage(t, "testdata/v1")
	dir := fixture.write(t)
	s := openList(t, dir, manual, noSync)
	must(t, errors.Join(s.Append(7), s.Close()))
	expectStored(t, dir, upTo(7)...)

	// And the build that wrote them can read what this one writes.
	dir = build(t, 3, 4).write(t)
	must(t, openList(t, dir, manual, noSync).Append(5, 6))
	written := readImage(t, dir)
	got, _, err := parseSnapshot(written[snapshotName])
	must(t, err)
	want, _, err := parseSnapshot(fixture[snapshotName])
	must(t, err)
	if !bytes.Equal(written[logName], fixture[logName]) || !reflect.DeepEqual(got, want) {
		t.Errorf("the format changed:\n%s%+v", written[logName], got)
	}
}

// Whatever the files hold, Open fails and leaves them alone, or gives a store
// that works and that opens again with no complaint.
func FuzzOpen(f *testing.F) {
	im := build(f, 2, 4)
	f.Add(im[logName], im[snapshotName], false)
	f.Add(im[logName][:70], im[snapshotName][:30], false)
	f.Add([]byte("\n\n{}\x00"), []byte{}, false)
	f.Add([]byte(`"version":1,"after":1}`+"\n"+`"seq":2,"events":[2,3]}`), []byte(`"version":1,"seq":1,"state":[1]}`), true)
	f.Add([]byte(`"seq":0,"events":[1,2]}`+"\n"+`"seq":1,"events":[1]}`), []byte{}, true)
	f.Fuzz(func(t *testing.T, log, snap []byte, seal bool) {
		im := image{logName: log, snapshotName: snap}
		if seal { // so that the fuzzer gets past the checksums
			im = image{logName: {}, snapshotName: packedLine(t, string(snap))}
			for members := range bytes.SplitSeq(log, []byte("\n")) {
				im[logName] = appendChecksummed(im[logName], members)
			}
		}
		if len(snap) == 0 {
			delete(im, snapshotName)
		}
		dir := im.write(t)
		s, err := open(t.Context(), dir, push, accepting, noSync)
		if err != nil {
			if !maps.EqualFunc(readImage(t, dir), im, bytes.Equal) {
				t.Fatalf("Open changed the files and then failed: %v", err)
			}
			return
		}
		want := append(contents(s), 100)
		must(t, errors.Join(s.Append(100), s.Close()))
		expectStored(t, dir, want...)
	})
}

// This is what a backup holds if a checkpoint ran between its two copies.
func TestSnapshotNewerThanTheWholeLog(t *testing.T) {
	dir := image{logName: build(t, 1, 2)[logName], snapshotName: build(t, 5, 5)[snapshotName]}.write(t)
	s := openList(t, dir, manual, noSync)
	must(t, errors.Join(s.Update(next), s.Close()))
	expectStored(t, dir, upTo(6)...)
}
