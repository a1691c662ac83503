package store_test

import (
	"context"
	"errors"
	"fmt"
	"log"
	"os"

	"github.com/toolctl-dev/toolctl/daemon/store"
)

// Ports is the state: which project has which port.
type Ports struct {
	Owners map[int]string `json:"owners"`
}

// Lease is the event. An empty Owner frees the port.
type Lease struct {
	Port  int    `json:"port"`
	Owner string `json:"owner,omitempty"`
}

func (p *Ports) Apply(l Lease) {
	if p.Owners == nil {
		p.Owners = map[int]string{}
	}
	if l.Owner == "" {
		delete(p.Owners, l.Port)
	} else {
		p.Owners[l.Port] = l.Owner
	}
}

func Example() {
	dir, err := os.MkdirTemp("", "ports")
	if err != nil {
		log.Fatal(err)
	}
	defer os.RemoveAll(dir)

	db, err := store.Open(context.Background(), dir, (*Ports).Apply, store.Options{})
	if err != nil {
		log.Fatal(err)
	}
	defer db.Close()

	// Append records a fact.
	if err := db.Append(Lease{Port: 8000, Owner: "web"}); err != nil {
		log.Fatal(err)
	}

	// Update decides on one, so that two callers cannot get the same port.
	var port int
	err = db.Update(func(p Ports) ([]Lease, error) {
		for port = 8000; port < 9000; port++ {
			if p.Owners[port] == "" {
				return []Lease{{Port: port, Owner: "api"}}, nil
			}
		}
		return nil, errors.New("no port is free")
	})
	if err != nil {
		log.Fatal(err)
	}
	fmt.Println("api got", port)

	db.View(func(p Ports) { fmt.Println(p.Owners) })
	// Output:
	// api got 8001
	// map[8000:web 8001:api]
}

func ExampleLoss() {
	dir, err := os.MkdirTemp("", "ports")
	if err != nil {
		log.Fatal(err)
	}
	defer os.RemoveAll(dir)
	if err := os.WriteFile(dir+"/log.jsonl", []byte("not a record\n"), 0o600); err != nil {
		log.Fatal(err)
	}

	db, err := store.Open(context.Background(), dir, (*Ports).Apply, store.Options{
		AcceptLoss: func(loss *store.Loss) bool {
			fmt.Println(loss)
			return true // leases can be handed out again
		},
	})
	if err != nil {
		log.Fatal(err)
	}
	defer db.Close()
	// Output:
	// log.jsonl: line 1 does not match its checksum; whatever followed event 0 is lost
}
