// Command demo-server is the program that "make demo" keeps running. It knows
// nothing of toolctl: it serves HTTP on $PORT.
package main

import (
	"fmt"
	"log"
	"net/http"
	"os"
)

func main() {
	address := "127.0.0.1:" + os.Getenv("PORT")
	log.Printf("process %d serves http://%s", os.Getpid(), address)
	log.Fatal(http.ListenAndServe(address, http.HandlerFunc(func(w http.ResponseWriter, _ *http.Request) {
		fmt.Fprintln(w, "hello from process", os.Getpid())
	})))
}
