// Hello greets.
package main

import "fmt"

func main() { fmt.Println("hello") }
