// Notifier stands where a keeper would. In $TOOLCTL_INSTANCE it writes its
// arguments and environment, and exits with the status in the file "fail" if
// there is one. It answers each connection with the socket's name and its pid.
package main

import (
	"fmt"
	"log"
	"net"
	"os"
	"os/signal"
	"strconv"
	"strings"
	"sync"
	"syscall"
)

func main() {
	signals := make(chan os.Signal, 4)
	signal.Notify(signals, syscall.SIGTERM, syscall.SIGHUP, syscall.SIGUSR1, syscall.SIGUSR2)
	check(os.Chdir(os.Getenv("TOOLCTL_INSTANCE")))
	check(os.WriteFile("argv", []byte(strings.Join(os.Args, "\x00")), 0o600))
	check(os.WriteFile("env", []byte(strings.Join(os.Environ(), "\x00")), 0o600))
	if text, err := os.ReadFile("fail"); err == nil {
		status, err := strconv.Atoi(string(text))
		check(err)
		os.Exit(status)
	}
	var serving sync.WaitGroup
	var listeners []net.Listener
	for i, name := range strings.FieldsFunc(os.Getenv("LISTEN_FDNAMES"), func(r rune) bool { return r == ':' }) {
		l, err := net.FileListener(os.NewFile(uintptr(3+i), name))
		check(err)
		listeners = append(listeners, l)
		serving.Go(func() {
			for conn, err := l.Accept(); err == nil; conn, err = l.Accept() {
				fmt.Fprint(conn, name, " ", os.Getpid())
				conn.Close()
			}
		})
	}
	manager, err := net.Dial("unixgram", os.Getenv("NOTIFY_SOCKET"))
	check(err)
	_, err = manager.Write([]byte("READY=1"))
	check(err)
	for sig := range signals {
		check(os.WriteFile("signal", []byte(sig.String()), 0o600))
		if sig == syscall.SIGTERM || sig == syscall.SIGUSR2 {
			break
		}
	}
	for _, l := range listeners {
		l.Close()
	}
	serving.Wait()
}

func check(err error) {
	if err != nil {
		log.Fatal(err)
	}
}
