// Command toolctl runs background daemons as systemd user units, launchd jobs or
// detached processes. "toolctl help" lists what it does.
package main

import (
	"os"

	"github.com/toolctl-dev/toolctl/internal/cli"
)

func main() { os.Exit(cli.Main(os.Args[1:])) }
