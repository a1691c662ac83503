package stalekey

import (
	"context"
	"fmt"
	"os"
	"testing"
)

// printKeyVariable makes the test binary print the key of a path, for a builder.
const printKeyVariable = "STALEKEY_TEST_PRINT"

func TestMain(m *testing.M) {
	path := os.Getenv(printKeyVariable)
	if path == "" {
		os.Exit(m.Run())
	}
	sum, err := Program(context.Background(), path, false)
	if err != nil {
		fmt.Fprintln(os.Stderr, err)
		os.Exit(1)
	}
	fmt.Print(sum)
}
