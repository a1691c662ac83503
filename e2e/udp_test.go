package e2e

import (
	"bufio"
	"fmt"
	"net"
	"strconv"
	"strings"
	"testing"
	"time"

	"github.com/toolctl-dev/toolctl/supervisor"
)

// udpPort returns a port beside a free TCP port, whose own UDP port is taken.
func udpPort() int { return freePort() + 8000 }

// udpClient sends lines to the witness, one in each datagram.
type udpClient struct {
	*world
	conn net.Conn
}

func (w *world) dialUDP(port int) udpClient {
	conn := must(net.Dial("udp", portAddress(port)))
	w.Cleanup(func() { conn.Close() })
	return udpClient{w, conn}
}

func (c udpClient) send() {
	c.Helper()
	_, err := fmt.Fprintln(c.conn, "pid")
	c.check(err)
}

// receive returns the pid that has answered.
func (c udpClient) receive() int {
	c.Helper()
	c.check(c.conn.SetReadDeadline(time.Now().Add(time.Minute)))
	line, err := bufio.NewReader(c.conn).ReadString('\n')
	c.check(err)
	return must(strconv.Atoi(strings.TrimSpace(line)))
}

func (c udpClient) ask() int {
	c.Helper()
	c.send()
	return c.receive()
}

func TestUDPSocketStartsTheDaemonAndLosesNothingInARestart(t *testing.T) {
	hostedAndNative(t, []backend{detached, transient, installed, job, agent}, func(w *world) {
		port, stream := udpPort(), tcp()
		w.declare(fmt.Sprintf(`sockets = { udp = "udp://%d", a = %q }`, port, stream))
		client := w.dialUDP(port)
		if w.native && w.backend == detached { // which has no lazy start
			w.up()
		} else {
			w.arm()
			w.expectStarts(0)
			if got := w.status().Sockets["udp"]; got != "udp://"+portAddress(port) {
				w.Errorf("while it listens, its address is %q", got)
			}
		}
		first := client.ask()
		st := w.await(supervisor.Ready)
		if st.PID != first || w.pidAt(stream) != first || st.Sockets["udp"] != "udp://"+portAddress(port) || st.Stale != supervisor.Fresh {
			w.Fatalf("%d has answered: %+v", first, st)
		}

		// This datagram arrives while the new program is starting.
		resume, restarted := w.setControlFile("stall", ""), make(chan result)
		go func() { restarted <- w.try("restart") }()
		w.awaitJournal("start", 2)
		client.send()
		resume()
		w.expect(<-restarted, 0)
		if pid := client.receive(); pid == first || pid != w.status().PID {
			w.Fatalf("%d has answered: %+v", pid, w.status())
		}

		w.run("stop")
		must(net.ListenPacket("udp", portAddress(port))).Close()
	})
}

func TestUDPPortInUseIsRefused(t *testing.T) {
	on(t, everywhere, func(w *world) {
		port := udpPort()
		w.declare(fmt.Sprintf(`sockets = { udp = "udp://%d" }`, port))
		w.up()
		w.expect(w.try("stdio", "d"), 1, "carries no stream")
		// systemd would let a second unit share the port.
		w.write("toolctl.toml", w.witness("e", []string{"true"}, fmt.Sprintf(`sockets = { udp = "udp://0.0.0.0:%d" }`, port)))
		w.expect(w.try(w.backend.firstCommand(), "e"), 1, "already listens", fmt.Sprint("udp://0.0.0.0:", port))
	})
}

func TestDatagramWakesAnIdleNativeDaemon(t *testing.T) {
	t.Parallel()
	each(t, managed, true, func(w *world) {
		port := udpPort()
		w.declare(fmt.Sprintf(`sockets = { udp = "udp://%d" }`, port), `idle = "200ms"`)
		w.arm()
		client := w.dialUDP(port)
		first := client.ask()
		w.awaitJournal("end", 1)
		if client.ask() == first {
			w.Fatal("the daemon that has ended has answered")
		}
	})
}
