package main

import (
	"errors"
	"fmt"
	"maps"
	"net/netip"
	"os"
	"slices"
	"strconv"
	"syscall"

	"golang.org/x/sys/unix"
)

type socket struct {
	name string
	keys map[string]any
	fd   int
	err  error // why it could not be set up; the job loads all the same
}

func openSockets(c config) []socket {
	var sockets []socket
	for _, name := range slices.Sorted(maps.Keys(c.Sockets)) {
		for _, entry := range oneOrMany(c.Sockets[name]) {
			s := socket{name: name}
			s.keys, _ = entry.(map[string]any)
			if s.fd, s.err = listen(s.keys); s.err != nil {
				fmt.Fprintf(os.Stderr, "%s has no socket %s: %v\n", c.Label, name, s.err)
			}
			sockets = append(sockets, s)
		}
	}
	return sockets
}

func socketAddress(keys map[string]any) (family int, address syscall.Sockaddr, err error) {
	if kind, ok := keys["SockType"]; ok && kind != "stream" && kind != "dgram" {
		return 0, nil, errors.ErrUnsupported
	}
	if path, ok := keys["SockPathName"].(string); ok {
		if len(path) > 103 {
			return 0, nil, syscall.ENAMETOOLONG
		}
		return syscall.AF_UNIX, &syscall.SockaddrUnix{Name: path}, nil
	}
	port, err := strconv.Atoi(fmt.Sprint(keys["SockServiceName"]))
	if err != nil {
		return 0, nil, err
	}
	host := netip.IPv4Unspecified() // with no node name, every interface
	if node, ok := keys["SockNodeName"].(string); ok {
		if host, err = netip.ParseAddr(node); err != nil {
			return 0, nil, err
		}
	}
	if named, ok := keys["SockFamily"]; ok && (named == "IPv4") != host.Is4() {
		return 0, nil, syscall.EAFNOSUPPORT
	}
	if host.Is4() {
		return syscall.AF_INET, &syscall.SockaddrInet4{Port: port, Addr: host.As4()}, nil
	}
	return syscall.AF_INET6, &syscall.SockaddrInet6{Port: port, Addr: host.As16()}, nil
}

// listen neither replaces a stale socket file nor makes its directory.
func listen(keys map[string]any) (int, error) {
	family, address, err := socketAddress(keys)
	if err != nil {
		return -1, err
	}
	kind := syscall.SOCK_STREAM
	if keys["SockType"] == "dgram" {
		kind = syscall.SOCK_DGRAM
	}
	fd, err := syscall.Socket(family, kind, 0)
	if err != nil {
		return -1, err
	}
	syscall.CloseOnExec(fd) // no fork comes between: both hold the server's lock
	err = syscall.SetsockoptInt(fd, syscall.SOL_SOCKET, syscall.SO_REUSEADDR, 1)
	if family == syscall.AF_INET6 && keys["SockFamily"] != "IPv4v6" {
		err = errors.Join(err, syscall.SetsockoptInt(fd, syscall.IPPROTO_IPV6, syscall.IPV6_V6ONLY, 1))
	}
	if err == nil {
		err = syscall.Bind(fd, address)
	}
	if mode, ok := keys["SockPathMode"].(uint64); ok && err == nil && family == syscall.AF_UNIX {
		err = syscall.Chmod(keys["SockPathName"].(string), uint32(mode))
	}
	if err == nil && kind == syscall.SOCK_STREAM {
		err = syscall.Listen(fd, syscall.SOMAXCONN)
	}
	if err != nil {
		syscall.Close(fd)
	}
	return fd, err
}

// watchSockets calls waiting once a connection waits, which it leaves for the
// job to accept. When stop returns, nothing here holds the sockets open.
func watchSockets(sockets []socket, waiting func()) (stop func()) {
	wake, waker, err := os.Pipe()
	if err != nil {
		panic(err)
	}
	fds := []unix.PollFd{{Fd: int32(wake.Fd()), Events: unix.POLLIN}}
	for _, s := range sockets {
		if s.err == nil {
			fds = append(fds, unix.PollFd{Fd: int32(s.fd), Events: unix.POLLIN})
		}
	}
	done := make(chan struct{})
	go func() {
		defer close(done)
		defer wake.Close()
		for {
			if _, err := unix.Poll(fds, -1); !errors.Is(err, syscall.EINTR) {
				break
			}
		}
		if fds[0].Revents == 0 {
			waiting()
		}
	}()
	return func() {
		waker.Close()
		<-done
	}
}
