// Command witness is the program that the end-to-end tests keep running, hosted
// or native. It trusts nothing of toolctl's: it holds a lock of its own, and
// writes "start PID", "end PID", "reload PID" and "duplicate PID" to its own journal.
//
// It answers lines on each of its sockets, or else on $PORT. A socket named "udp" is one:
//
//	pid, argv, env, cwd, fds, umask, build   facts about the process
//	mode                                     whether its first socket is "blocking"
//	name                                     the socket that the line came on
//	do ID                                    journals "did ID", and answers its pid
//	count                                    reads to the end, and answers how much
//	hang                                     stops answering and sending WATCHDOG=1
//	exit N, say TEXT, notify TEXT, run ARGV  exits, prints, notifies, starts a child
//	GET ...                                  HTTP: 200, or 500 while a file "sick" exists
//
// Files in its directory control the next launch: "fail" makes it print the file
// and exit 3, "stall" keeps it from getting ready until the file is gone, and
// "linger" keeps it from exiting after SIGTERM until that file is gone.
// "linger-late" does the same to a native one that has released its instance lock.
// "refuse" makes a native one's Start fail, after any stall.
package main

import (
	"bufio"
	"context"
	"encoding/json"
	"errors"
	"flag"
	"fmt"
	"io"
	"net"
	"os"
	"os/exec"
	"os/signal"
	"path/filepath"
	"strconv"
	"strings"
	"sync"
	"sync/atomic"
	"syscall"
	"time"

	"github.com/toolctl-dev/toolctl"
	"github.com/toolctl-dev/toolctl/daemon"
)

// build tells one binary from another. It is set with -ldflags.
var build = "1"

var (
	dir      = flag.String("dir", ".", "where its lock, journal and steering files are")
	native   = flag.Bool("native", false, "run on the daemon package")
	overlap  = flag.Bool("overlap", false, "only a third copy is a duplicate")
	task     = flag.Bool("task", false, "do some work, and exit")
	version  = flag.String("version", "", "a native daemon's version")
	contract = flag.Int("contract", 0, "a native daemon's major contract")

	hung        atomic.Bool
	inherited   = descriptors()
	lockFile    *os.File // kept from the collector
	serving     sync.WaitGroup
	firstSocket syscall.RawConn
)

func main() {
	if flag.Parse(); *task {
		runTask()
		return
	}
	if text, err := os.ReadFile(filepath.Join(*dir, "fail")); err == nil {
		fmt.Fprintln(os.Stderr, string(text))
		os.Exit(3)
	}
	if *native {
		status := runNative()
		waitOut("linger-late")
		os.Exit(status)
	}
	runHosted()
}

func must[T any](value T, err error) T {
	if err != nil {
		fmt.Fprintln(os.Stderr, "witness:", err)
		os.Exit(1)
	}
	return value
}

func journal(event string) {
	f := must(os.OpenFile(filepath.Join(*dir, "journal"), os.O_WRONLY|os.O_APPEND|os.O_CREATE, 0o600))
	defer f.Close()
	fmt.Fprintln(f, event, os.Getpid())
}

// takeLock takes a POSIX lock, which no child shares even between fork and exec.
func takeLock(place int64) bool {
	return syscall.FcntlFlock(lockFile.Fd(), syscall.F_SETLK, &syscall.Flock_t{Type: syscall.F_WRLCK, Start: place, Len: 1}) == nil
}

func begin() {
	lockFile = must(os.OpenFile(filepath.Join(*dir, "lock"), os.O_RDWR|os.O_CREATE, 0o600))
	if !takeLock(0) && (!*overlap || !takeLock(1)) {
		journal("duplicate")
	}
	journal("start")
	fmt.Println("witness", os.Getpid(), "has started")
	waitOut("stall")
}

func end() {
	waitOut("linger")
	journal("end")
}

func exists(name string) bool {
	_, err := os.Stat(filepath.Join(*dir, name))
	return err == nil
}

func waitOut(name string) {
	for exists(name) {
		time.Sleep(5 * time.Millisecond)
	}
}

func runHosted() {
	signals := make(chan os.Signal, 4)
	signal.Notify(signals, syscall.SIGTERM, syscall.SIGHUP)
	begin()
	listeners := map[string]net.Listener{}
	var packets net.PacketConn
	if os.Getenv("LISTEN_PID") == strconv.Itoa(os.Getpid()) {
		for i, name := range strings.Split(os.Getenv("LISTEN_FDNAMES"), ":") {
			f := os.NewFile(uintptr(3+i), name)
			if name == "udp" {
				packets = must(net.FilePacketConn(f))
				serving.Go(func() { receive(packets) })
			} else {
				listeners[name] = must(net.FileListener(f))
				if i == 0 {
					firstSocket = must(listeners[name].(syscall.Conn).SyscallConn())
				}
			}
			f.Close()
		}
	}
	listenOnPort(listeners)
	for name, listener := range listeners {
		serving.Go(func() { accept(name, listener) })
	}
	notify("READY=1")
	if *overlap {
		fmt.Println("witness", os.Getpid(), "is serving")
	}
	if usec, _ := strconv.Atoi(os.Getenv("WATCHDOG_USEC")); usec > 0 {
		go func() {
			for ; !hung.Load(); time.Sleep(time.Duration(usec) * time.Microsecond / 10) {
				notify("WATCHDOG=1")
			}
		}()
	}
	for <-signals == syscall.SIGHUP {
		journal("reload")
	}
	for _, listener := range listeners {
		listener.Close()
	}
	if packets != nil {
		_ = packets.SetReadDeadline(time.Unix(1, 0))
	}
	if !hung.Load() {
		serving.Wait()
	}
	end()
}

func listenOnPort(listeners map[string]net.Listener) {
	if port := os.Getenv("PORT"); port != "" {
		listeners["port"] = must(net.Listen("tcp", "127.0.0.1:"+port))
	}
}

func runNative() int {
	exit := daemon.Main(context.Background(), daemon.Config{
		Spec: toolctl.Spec{App: "witness", Name: "native", Version: *version, Contract: toolctl.Contract{Major: *contract}},
		Start: func(_ context.Context, d *daemon.Daemon) error {
			if begin(); exists("refuse") {
				return errors.New("it refuses to start")
			}
			listeners := map[string]net.Listener{"stream": d.Listener()}
			for _, name := range []string{"a", "b", "c", "http", "main"} {
				if listener, err := d.Socket(name); err == nil {
					listeners[name] = listener
				}
			}
			if packets, err := d.PacketConn("udp"); err == nil {
				serving.Go(func() { receive(packets) })
				d.OnStop(func(context.Context) error { serving.Wait(); return nil })
			}
			listenOnPort(listeners)
			for name, listener := range listeners {
				go accept(name, listener)
			}
			daemon.Handle(d, "line", func(_ context.Context, line string) (string, error) { return answer("call", line, nil), nil })
			d.OnStop(func(context.Context) error { end(); return nil })
			return nil
		},
		Reload: func(context.Context) error { journal("reload"); return nil },
		Health: func(context.Context) error {
			if hung.Load() {
				return errors.New("it hangs")
			}
			return nil
		},
	})
	fmt.Println("witness:", exit)
	return exit.Code()
}

func accept(name string, listener net.Listener) {
	for {
		conn, err := listener.Accept()
		if err != nil {
			return
		}
		serving.Go(func() {
			defer conn.Close()
			for in := bufio.NewReader(conn); ; {
				line, err := in.ReadString('\n')
				if err != nil {
					return
				}
				if hung.Load() {
					_, _ = io.Copy(io.Discard, in)
					return
				}
				if fmt.Fprintln(conn, answer(name, strings.TrimSpace(line), in)); strings.HasPrefix(line, "GET ") {
					return
				}
			}
		})
	}
}

// receive answers each datagram as a line.
func receive(conn net.PacketConn) {
	for buffer := make([]byte, 2048); ; {
		n, from, err := conn.ReadFrom(buffer)
		if err != nil {
			return
		}
		_, _ = conn.WriteTo([]byte(answer("udp", strings.TrimSpace(string(buffer[:n])), nil)+"\n"), from)
	}
}

func answer(socket, line string, rest io.Reader) string {
	verb, arg, _ := strings.Cut(line, " ")
	switch verb {
	case "argv":
		return string(must(json.Marshal(flag.Args())))
	case "env":
		return string(must(json.Marshal(os.Environ())))
	case "cwd":
		return string(must(json.Marshal(must(syscall.Getwd()))))
	case "fds":
		return fmt.Sprint(inherited)
	case "umask":
		mask := syscall.Umask(0o22)
		syscall.Umask(mask)
		return fmt.Sprintf("%03o", mask)
	case "mode":
		var flags uintptr
		_ = firstSocket.Control(func(fd uintptr) { flags, _, _ = syscall.Syscall(syscall.SYS_FCNTL, fd, syscall.F_GETFL, 0) })
		return map[bool]string{true: "blocking", false: "non-blocking"}[flags&syscall.O_NONBLOCK == 0]
	case "build":
		return build
	case "name":
		return socket
	case "count":
		return fmt.Sprint(must(io.Copy(io.Discard, rest)))
	case "GET":
		if exists("sick") {
			return "HTTP/1.0 500 Sick\r\n\r"
		}
		return "HTTP/1.0 200 OK\r\n\r"
	case "do":
		journal("did " + arg)
	case "hang":
		hung.Store(true)
	case "exit":
		os.Exit(must(strconv.Atoi(arg)))
	case "say":
		fmt.Println(arg)
	case "notify":
		notify(arg)
	case "run":
		var argv []string
		must(0, json.Unmarshal([]byte(arg), &argv))
		child := exec.Command(argv[0], argv[1:]...)
		child.Stdout, child.Stderr = os.Stdout, os.Stderr
		must(0, child.Start())
		go func() { _ = child.Wait() }()
		return strconv.Itoa(child.Process.Pid)
	}
	return strconv.Itoa(os.Getpid())
}

func notify(state string) {
	if conn, err := net.Dial("unixgram", os.Getenv("NOTIFY_SOCKET")); err == nil {
		fmt.Fprint(conn, state)
		conn.Close()
	}
}

// descriptors lists those above 2 that came through the exec.
func descriptors() (fds []int) {
	for fd := 3; fd < 256; fd++ {
		if flags, _, errno := syscall.Syscall(syscall.SYS_FCNTL, uintptr(fd), syscall.F_GETFD, 0); errno == 0 && flags&syscall.FD_CLOEXEC == 0 {
			fds = append(fds, fd)
		}
	}
	return fds
}
