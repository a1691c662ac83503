package main

import (
	"errors"
	"fmt"
	"io"
	"net"
	"time"
)

// proxy has the keeper and systemd-socket-proxyd, each in a transient unit,
// forward loopback TCP to one and the same process.
func proxy(l *lab) ([]row, error) {
	fronts, err := freeAddresses(2)
	if err != nil {
		return nil, err
	}
	ours, theirs := service{network: "tcp", address: fronts[0]}, service{network: "tcp", address: fronts[1]}
	err = l.declare("ours", []string{l.program("service"), "127.0.0.1:{port}"},
		`port = "auto"`, `ready = "notify"`, `activation = "proxy"`, fmt.Sprintf("sockets = { front = %q }", ours.address))
	if err != nil {
		return nil, err
	}
	if _, _, err := l.toolctl("start", "--backend", "systemd", "ours"); err != nil {
		return nil, err
	}
	status, err := l.status("ours")
	if err != nil {
		return nil, err
	}
	_, _, err = run(systemdRun.path, "--user", "--unit", "theirs", "--socket-property", "ListenStream="+theirs.address,
		socketProxyd.path, fmt.Sprint("127.0.0.1:", status.Port))
	if err != nil {
		return nil, err
	}
	var rows []row
	for _, c := range []struct {
		work, unit string
		rounds     int
		trial      func(service) trial
	}{
		{"throughput of one connection", "MB/s", 60, download},
		{"a new connection and one round trip", "µs", 1000, dialAndAsk},
		{"a round trip on an open connection", "µs", 100, roundTrips},
	} {
		m, err := l.medians(c.rounds, c.trial(ours), c.trial(theirs))
		if err != nil {
			return nil, err
		}
		rows = append(rows, row{"Proxy: " + c.work, "systemd-socket-proxyd", m[0], m[1], c.unit})
	}
	return rows, nil
}

func freeAddresses(n int) (addresses []string, err error) {
	for range n {
		listener, err := net.Listen("tcp", "127.0.0.1:0")
		if err != nil {
			return nil, err
		}
		defer listener.Close() // at the end, so that they differ
		addresses = append(addresses, listener.Addr().String())
	}
	return addresses, nil
}

// established returns a connection that is known to reach the service.
func established(s service) (net.Conn, error) {
	conn, err := s.dial()
	if err != nil {
		return nil, err
	}
	if _, err := askPID(conn); err != nil {
		return nil, errors.Join(err, conn.Close())
	}
	return conn, nil
}

// download is done when the last of 268 MB has been read.
func download(s service) trial {
	const blocks = 4096
	buf := make([]byte, 4*blockSize)
	return func() (float64, error) {
		conn, err := established(s)
		if err != nil {
			return 0, err
		}
		defer conn.Close()
		began := time.Now()
		_, err = fmt.Fprintln(conn, "send", blocks)
		for left := blocks * blockSize; left > 0 && err == nil; left -= len(buf) {
			_, err = io.ReadFull(conn, buf)
		}
		took := time.Since(began)
		if err == nil {
			_, err = askPID(conn) // a byte too many would spoil the answer
		}
		return megabytesPerSecond(blocks*blockSize, took), err
	}
}

// roundTrips gives the mean of fifty in a row.
func roundTrips(s service) trial {
	const trips = 50
	return func() (float64, error) {
		conn, err := established(s)
		if err != nil {
			return 0, err
		}
		defer conn.Close()
		began := time.Now()
		for range trips {
			if _, err := askPID(conn); err != nil {
				return 0, err
			}
		}
		return microseconds(time.Since(began)) / trips, nil
	}
}
