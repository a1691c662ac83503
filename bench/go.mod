module github.com/toolctl-dev/toolctl/bench

go 1.26.0

require (
	github.com/toolctl-dev/toolctl v0.0.0
	go.etcd.io/bbolt v1.5.0
)

require (
	github.com/klauspost/compress v1.20.5 // indirect
	golang.org/x/sys v0.50.0 // indirect
)

replace github.com/toolctl-dev/toolctl => ../
