// Hello asks hellod for a greeting, and starts it if need be.
package main

import (
	"context"
	"fmt"
	"log"

	"github.com/toolctl-dev/toolctl"
	"github.com/toolctl-dev/toolctl/supervisor"
)

func main() {
	ctx := context.Background()
	spec := toolctl.Spec{App: "hello", Name: "greeter", Command: []string{"hellod"}, Native: true}
	greeter, err := supervisor.New(spec, supervisor.Options{})
	if err != nil {
		log.Fatal(err)
	}
	conn, err := greeter.Connect(ctx)
	if err != nil {
		log.Fatal(err)
	}
	defer conn.Close()
	greeting, err := supervisor.Call[string](ctx, conn, "greet", "world")
	if err != nil {
		log.Fatal(err)
	}
	fmt.Println(greeting)
}
