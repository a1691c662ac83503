// Command api counts its visitors in Postgres. It knows nothing of toolctl: it takes
// its socket and reports that it is ready as any program written for systemd does.
//
// To build in seconds with an empty cache and no download, it runs psql and writes
// its HTTP answer by hand. A real one would use a driver and net/http.
package main

import (
	"bufio"
	"flag"
	"fmt"
	"log"
	"net"
	"os"
	"os/exec"
	"os/signal"
	"syscall"
	"time"
)

var dbPort = flag.String("db-port", "5432", "the port of Postgres")

func main() {
	flag.Parse()
	listener, err := net.FileListener(os.NewFile(3, "http"))
	if err != nil {
		log.Fatal(err)
	}
	stop := make(chan os.Signal, 1)
	signal.Notify(stop, syscall.SIGTERM)
	go func() {
		<-stop
		listener.Close() // the request that is being served still gets its answer
	}()
	notify, err := net.Dial("unixgram", os.Getenv("NOTIFY_SOCKET"))
	if err != nil {
		log.Fatal(err)
	}
	fmt.Fprint(notify, "READY=1")
	for {
		conn, err := listener.Accept()
		if err != nil {
			return
		}
		serve(conn)
	}
}

func serve(conn net.Conn) {
	defer conn.Close()
	_ = conn.SetReadDeadline(time.Now().Add(5 * time.Second))
	request := bufio.NewScanner(conn)
	if !request.Scan() {
		return // a connection without a request, as from a readiness probe
	}
	for request.Scan() && request.Text() != "" {
		continue // every request gets the same answer
	}
	const query = "INSERT INTO visits DEFAULT VALUES; SELECT count(*) FROM visits"
	count, err := exec.Command("psql", "-qAt", "-h", "127.0.0.1", "-p", *dbPort, "-c", query, "postgres").CombinedOutput()
	if err != nil {
		log.Printf("%v: %s", err, count)
		fmt.Fprint(conn, "HTTP/1.0 500 Internal Server Error\r\n\r\n")
		return
	}
	fmt.Fprintf(conn, "HTTP/1.0 200 OK\r\n\r\nYou are visitor %s", count)
}
