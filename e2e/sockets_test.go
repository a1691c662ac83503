package e2e

import (
	"errors"
	"fmt"
	"net"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/toolctl-dev/toolctl"
	"github.com/toolctl-dev/toolctl/internal/testing/testenv"
	"github.com/toolctl-dev/toolctl/supervisor"
)

// rounds is how often a test repeats a restart. launchd allows one a second.
func (w *world) rounds() int {
	if w.backend.name() == "launchd" {
		return 4
	}
	return 20
}

func (w *world) expectNoRefusal(seen traffic) {
	w.Helper()
	if len(seen.refused) > 0 || seen.served == 0 {
		w.Fatalf("%d connections were served and %d refused: %v", seen.served, len(seen.refused), seen.refused[:min(3, len(seen.refused))])
	}
}

func TestRestartsRefuseNoConnectionAndFailNoRequest(t *testing.T) {
	hostedAndNative(t, everywhere, func(w *world) {
		address, path := tcp(), filepath.Join(w.dir, "b.sock")
		w.declare(`sockets = { a = ` + quote(address) + `, b = "b.sock" }`)
		w.up()
		overTCP, overUnix := startTraffic(address), startTraffic(path)
		for range w.rounds() {
			w.run("restart")
		}
		for _, seen := range []traffic{overTCP(), overUnix()} {
			if w.expectNoRefusal(seen); len(seen.failed) > 0 {
				w.Fatalf("%d requests failed: %v", len(seen.failed), seen.failed[0])
			}
		}
		w.expectStarts(w.rounds() + 1)
	})
}

func TestKillsRefuseNoConnection(t *testing.T) {
	for name, keys := range map[string][]string{"fds": nil, "proxy": {`activation = "proxy"`, `port = "auto"`}} {
		t.Run(name, func(t *testing.T) {
			on(t, everywhere, func(w *world) {
				address := tcp()
				w.declare(append([]string{`sockets = { a = ` + quote(address) + ` }`}, keys...)...)
				pid := w.up().PID
				stop := startTraffic(address)
				for range 20 {
					w.kill(pid)
					pid = w.awaitSuccessor(pid).PID
				}
				w.expectNoRefusal(stop())
			})
		})
	}
}

func TestArmedUnitIsFoundAfterItsStateIsDeleted(t *testing.T) {
	on(t, []backend{transient, job}, func(w *world) {
		address := tcp()
		w.declare(`sockets = { a = ` + quote(address) + ` }`)
		w.arm()
		w.check(os.RemoveAll(w.state))
		if st := w.up(); w.pidAt(address) != st.PID {
			w.Fatalf("another process answers: %+v", st)
		}
		w.run("stop")
		w.arm()
		w.check(os.RemoveAll(w.state))
		w.run("stop")
		w.expectNothingLeft(address)
	})
}

func TestFirstConnectionStartsAnArmedDaemon(t *testing.T) {
	hostedAndNative(t, everywhere, func(w *world) {
		address, path := tcp(), filepath.Join(w.dir, "b.sock")
		w.declare(`sockets = { a = ` + quote(address) + `, b = "b.sock" }`)
		if w.native && w.backend == detached {
			w.expect(w.try("start", "--lazy"), 1, "a lazy start requires systemd or launchd")
			return
		}
		w.arm()
		w.arm()
		if st := w.status(); st.State != supervisor.Listening || st.PID != 0 || st.Sockets["a"] != address {
			w.Fatalf("armed: %+v", st)
		}
		w.expectStarts(0)
		if w.ask(path, "name") != "b" || w.ask(address, "name") != "a" {
			w.Fatal("the sockets are mixed up")
		}
		if st := w.await(supervisor.Ready); st.PID != w.pidAt(address) {
			w.Fatalf("after a connection: %+v", st)
		}
		w.run("stop")
		for _, address := range []string{address, path} {
			if _, err := dial(address); err == nil {
				w.Fatalf("%s listens after a stop", address)
			}
		}
	})
}

func TestIPv6Socket(t *testing.T) {
	if listener, err := net.Listen("tcp", "[::1]:0"); err != nil {
		testenv.Skip(t, "this machine has no IPv6 loopback")
	} else {
		listener.Close()
	}
	on(t, everywhere, func(w *world) {
		address := fmt.Sprintf("[::1]:%d", freePort())
		w.declare(`sockets = { a = ` + quote(address) + ` }`)
		w.arm()
		if w.pidAt(address) != w.await(supervisor.Ready).PID {
			w.Fatal("another process answers")
		}
	})
}

func TestChangedAddressTakesEffect(t *testing.T) {
	hostedAndNative(t, everywhere, func(w *world) {
		before, after := tcp(), tcp()
		w.declare(`sockets = { a = ` + quote(before) + ` }`)
		w.up()
		w.declare(`sockets = { a = ` + quote(after) + ` }`)
		if w.run("start"); w.pidAt(after) != w.status().PID {
			w.Fatal("another process answers")
		}
		if _, err := dial(before); err == nil {
			w.Fatal("the old address still listens")
		}
	})
}

func TestOtherProcessOnTheAddressIsAnErrorAndNotReadiness(t *testing.T) {
	hostedAndNative(t, everywhere, func(w *world) {
		port := freePort()
		for _, address := range []string{portAddress(port), filepath.Join(w.dir, "a.sock")} {
			unrelated := must(net.Listen(toolctl.Address(address).Network(), address))
			defer unrelated.Close()
		}
		onPort := []string{fmt.Sprint("port = ", port)}
		if !w.native {
			onPort = append(onPort, `ready = "port"`)
		}
		cases := [][]string{onPort, {fmt.Sprintf("sockets = { a = %d }", port)}, {`sockets = { a = "a.sock" }`}}
		if !w.native {
			cases = append(cases, []string{`ready = { socket = "a.sock" }`})
		}
		for _, keys := range cases {
			w.declare(keys...)
			w.expect(w.try(w.backend.firstCommand()), 1, "another program")
		}
		w.expectStarts(0)
	})
}

func TestLostPortIsPickedAgain(t *testing.T) {
	hostedAndNative(t, []backend{detached, transient}, func(w *world) {
		w.declare(`port = "auto"`)
		first := w.up().Port
		if w.run("restart"); w.status().Port != first {
			w.Fatal("a restart changed the port")
		}
		w.run("stop")
		defer must(net.Listen("tcp", portAddress(first))).Close()
		if st := w.up(); st.Port == first || w.pidAt(portAddress(st.Port)) != st.PID {
			w.Fatalf("%+v", st)
		}
	})
}

func TestGunicornIsSocketActivated(t *testing.T) {
	testenv.Need(t, "gunicorn")
	on(t, []backend{detached, installed, agent}, func(w *world) {
		address := tcp()
		w.write("app.py", "def app(env, respond):\n    respond('200 OK', [])\n    return [b'hello']\n")
		w.write("toolctl.toml", "[daemon.d]\ncommand = \"gunicorn app:app\"\nready = \"notify\"\nsockets = { http = "+quote(address)+" }")
		w.arm()
		if st := w.status(); st.State != supervisor.Listening {
			w.Fatalf("%+v", st)
		}
		w.get(address)
		w.await(supervisor.Ready)
		w.expect(w.try("logs", "d"), 0, "Listening at: http://"+address)
		w.run("restart")
		w.get(address)
	})
}

func TestFailedDaemonClosesConnectionsAndKeepsItsSocket(t *testing.T) {
	on(t, everywhere, func(w *world) {
		address := tcp()
		w.declare(`sockets = { a = ` + quote(address) + ` }`)
		w.arm()
		repair := w.setControlFile("fail", "broken")
		for range 30 {
			conn, err := dial(address)
			w.check(err)
			if answer, err := roundTrip(conn, "pid"); err == nil || errors.Is(err, os.ErrDeadlineExceeded) {
				w.Fatalf("the connection was not closed: %q, %v", answer, err)
			}
			conn.Close()
		}
		if tries := strings.Count(w.run("logs", "d").stdout, "broken"); tries > 15 {
			w.Fatalf("30 connections caused %d launches", tries)
		}
		w.await(supervisor.Failed)
		repair()
		if w.run("start"); w.pidAt(address) != w.status().PID {
			w.Fatal("another process answers")
		}
	})
}

func TestDroppedSocketLeavesNoFileAfterACrash(t *testing.T) {
	hostedAndNative(t, []backend{detached}, func(w *world) {
		w.declare(`sockets = { a = "a.sock" }`)
		st := w.up()
		program := w.identify(st.PID)
		w.kill(holder(st))
		w.check(program.Wait(w.Context()))
		w.declare()
		w.up()
		w.run("stop")
		w.expectNothingLeft(filepath.Join(w.dir, "a.sock"))
	})
}
