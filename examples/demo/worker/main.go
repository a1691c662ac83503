// Command worker prints the time every minute. It knows nothing of toolctl.
package main

import (
	"fmt"
	"time"
)

func main() {
	for now := range time.Tick(time.Minute) {
		fmt.Println(now.Format(time.TimeOnly))
	}
}
