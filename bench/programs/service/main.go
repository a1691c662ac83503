// Service is the program that toolctl and its peers all run. It knows nothing
// of toolctl.
//
//	service ADDRESS
//
// It listens on a Unix socket's path or a TCP address, and reports readiness to
// $NOTIFY_SOCKET, or with a newline to the descriptor $READY_FD, as s6 has it.
// A request is one line:
//
//	pid      answer with the pid
//	send N   answer with N blocks
//	print N  write N blocks to standard output
//
// A block is 512 lines of 128 bytes.
package main

import (
	"bufio"
	"bytes"
	"fmt"
	"io"
	"log"
	"net"
	"os"
	"strconv"
	"strings"
)

func main() {
	network, address := "tcp", os.Args[1]
	if strings.HasPrefix(address, "/") {
		network = "unix"
		os.Remove(address) // a killed run leaves it behind
	}
	listener, err := net.Listen(network, address)
	if err != nil {
		log.Fatal(err)
	}
	if err := announce(); err != nil {
		log.Fatal(err)
	}
	for {
		conn, err := listener.Accept()
		if err != nil {
			log.Fatal(err)
		}
		go serve(conn)
	}
}

func announce() error {
	if fd, err := strconv.Atoi(os.Getenv("READY_FD")); err == nil {
		pipe := os.NewFile(uintptr(fd), "ready")
		defer pipe.Close()
		_, err := pipe.WriteString("\n")
		return err
	}
	address := os.Getenv("NOTIFY_SOCKET")
	if address == "" {
		return nil
	}
	conn, err := net.Dial("unixgram", address)
	if err != nil {
		return err
	}
	defer conn.Close()
	_, err = io.WriteString(conn, "READY=1")
	return err
}

func serve(conn net.Conn) {
	defer conn.Close()
	for lines := bufio.NewScanner(conn); lines.Scan(); {
		verb, count, _ := strings.Cut(lines.Text(), " ")
		switch n, _ := strconv.Atoi(count); verb {
		case "pid":
			fmt.Fprintln(conn, os.Getpid())
		case "send":
			writeBlocks(conn, n)
		case "print":
			writeBlocks(os.Stdout, n)
		}
	}
}

func writeBlocks(w io.Writer, n int) {
	block := bytes.Repeat([]byte(strings.Repeat("x", 127)+"\n"), 512)
	for range n {
		if _, err := w.Write(block); err != nil {
			log.Fatal(err)
		}
	}
}
