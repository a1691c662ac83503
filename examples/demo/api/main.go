// Command api answers HTTP on $PORT. It knows nothing of toolctl.
package main

import (
	"fmt"
	"log"
	"net/http"
	"os"
)

var greeting = "hello"

func main() {
	log.Fatal(http.ListenAndServe("127.0.0.1:"+os.Getenv("PORT"), http.HandlerFunc(func(w http.ResponseWriter, _ *http.Request) {
		fmt.Fprintln(w, greeting, "from process", os.Getpid())
	})))
}
