// Caller keeps activate.Sockets in a binary, for a test to examine.
package main

import (
	"fmt"

	"github.com/toolctl-dev/toolctl/internal/host/activate"
)

func main() { fmt.Println(activate.Sockets("http")) }
