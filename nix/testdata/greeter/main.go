// Greeter answers each connection to its one socket with the file that its
// argument names, read again each time.
package main

import (
	"log"
	"net"
	"os"
	"os/signal"
	"syscall"
)

func main() {
	stop := make(chan os.Signal, 1)
	signal.Notify(stop, syscall.SIGTERM)
	listener, err := net.FileListener(os.NewFile(3, "socket"))
	if err != nil {
		log.Fatal(err)
	}
	go func() {
		<-stop
		listener.Close()
	}()
	for {
		conn, err := listener.Accept()
		if err != nil {
			return
		}
		greeting, err := os.ReadFile(os.Args[1])
		if err != nil {
			greeting = []byte(err.Error())
		}
		_, _ = conn.Write(greeting)
		conn.Close()
	}
}
