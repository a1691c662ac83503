package proc

import (
	"context"
	"errors"
	"slices"
	"syscall"
	"testing"
	"time"

	"github.com/toolctl-dev/toolctl/internal/testing/testenv"
)

func wantIDs(t *testing.T, got []ID, want ...ID) {
	t.Helper()
	if len(got) != len(want) || slices.ContainsFunc(want, func(id ID) bool { return !slices.Contains(got, id) }) {
		t.Fatalf("got %+v, want %+v", got, want)
	}
}

func TestGroupOutlivesItsLeader(t *testing.T) {
	for _, session := range []bool{false, true} {
		cmd := shell("sleep 600 & echo $!; read x")
		cmd.Session = session
		s := launch(t, cmd)
		member := s.named()
		if s.group.Session != session {
			t.Errorf("got %+v, want Session %v", s.group, session)
		}
		wantIDs(t, s.group.Members(), s.ID, member)
		s.stdin.Close()
		<-s.Done()
		wantIDs(t, s.group.Members(), member)
		wantIDs(t, GroupOf(s.ID).Members(), member)
		wantErr(t, s.group.Wait(within(t, 20*time.Millisecond)), context.DeadlineExceeded)

		// A record of an earlier group, whose number this one has since taken.
		earlier := s.group
		earlier.Origin++
		wantIDs(t, earlier.Members())

		check(t, s.group.Signal(syscall.SIGTERM))
		check(t, s.group.Wait(patient(t)))
		if member.Alive() {
			t.Error("Wait returned before the member ended")
		}
		check(t, s.group.Signal(syscall.SIGTERM))
	}
}

func TestEverySessionHasItsOwnOrigin(t *testing.T) {
	marks := map[uint64]bool{0: true} // zero stands for one that is unknown
	for serial := range uint64(3) {
		for _, sid := range []int{0, 1, 1<<22 - 1} {
			mark := originMark(serial, sid)
			if marks[mark] {
				t.Errorf("session %d of autogroup %d gets the mark %d, which is taken", sid, serial, mark)
			}
			marks[mark] = true
		}
	}
}

func TestSessionSpansGroupsAndSpares(t *testing.T) {
	cmd := play(t, "parent")
	cmd.Session = true
	s := launch(t, cmd)
	inner := s.named()
	wantIDs(t, Group{Leader: s.ID}.Members(), s.ID)
	if !slices.Contains(s.group.Members(), inner) {
		t.Fatal("the session lacks its second process group")
	}
	check(t, s.group.Kill(patient(t), s.ID))
	wantIDs(t, s.group.Members(), s.ID)
}

func TestSpareWithinAProcessGroup(t *testing.T) {
	s := launch(t, shell("sleep 600 & echo $!; sleep 600 & echo $!; read x"))
	spared, doomed := s.named(), s.named()
	check(t, s.group.Kill(patient(t), spared))
	wantIDs(t, s.group.Members(), spared)
	if doomed.Alive() {
		t.Error("a member survived")
	}
}

func TestAskReachesAStoppedMember(t *testing.T) {
	s := launch(t, shell("trap 'exit 7' TERM; echo go; kill -STOP $$; read x"))
	s.expect("go")
	testenv.Eventually(t, "it to stop", func() error {
		if !s.ID.Stopped() {
			return errors.New("it still runs")
		}
		return nil
	})
	check(t, s.group.Ask(patient(t), syscall.SIGTERM))
	if exit := s.Exit(); exit.Code != 7 {
		t.Errorf("it %s, so its handler did not run", exit)
	}
}

func TestGroupOfAFollowerIsItself(t *testing.T) {
	s := launch(t, shell("sleep 600 & echo $!; read x"))
	check(t, GroupOf(s.named()).Kill(patient(t)))
	wantIDs(t, s.group.Members(), s.ID)
}

func TestKillEndsAForkingGroup(t *testing.T) {
	// Each process starts the next and ends. The pipe closes with the last.
	const relay = `hop() { if [ $1 -lt 400 ]; then hop $(($1+1)) & else exec sleep 600; fi; }; read x; echo go; hop 0`
	for _, session := range []bool{false, true} {
		cmd := shell(relay)
		cmd.Session = session
		s := launch(t, cmd)
		s.stdin.Close()
		s.expect("go")
		<-s.Done()
		check(t, s.group.Kill(patient(t)))
		if s.out.Scan() || s.out.Err() != nil {
			t.Errorf("a member survived: %q, %v", s.out.Text(), s.out.Err())
		}
	}
}

func TestWithin(t *testing.T) {
	s := launch(t, shell(`sh -c 'sleep 600 & echo $$; echo $!; wait' & read x`))
	line := []ID{Self(), s.ID, s.named(), s.named()}
	for i, id := range line {
		for j, ancestor := range line {
			if got := id.Within(ancestor); got != (j <= i) {
				t.Errorf("generation %d is within generation %d: %v", i, j, got)
			}
		}
	}
	if s.ID.Within(ID{}) {
		t.Error("it descends from no process")
	}
}

func TestBusy(t *testing.T) {
	s := launch(t, shell("read x; while :; do :; done"))
	var idle uint64
	testenv.Eventually(t, "an idle group", func() error {
		ticks, running := s.group.Busy()
		if previous := idle; running || ticks != previous {
			idle = ticks
			return errors.New("it is busy")
		}
		return nil
	})
	s.stdin.Close()
	testenv.Eventually(t, "a busy group", func() error {
		if ticks, running := s.group.Busy(); !running || ticks <= idle {
			return errors.New("it is idle")
		}
		return nil
	})
}

func BenchmarkKillEmpty(b *testing.B) {
	for name, session := range map[string]bool{"group": false, "session": true} {
		b.Run(name, func(b *testing.B) {
			s := launch(b, shell("true"))
			<-s.Done()
			for b.Loop() {
				check(b, Group{Leader: s.ID, Session: session}.Kill(b.Context()))
			}
		})
	}
}
