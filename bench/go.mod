module github.com/toolctl-dev/toolctl/bench

go 1.26.0

require (
	github.com/toolctl-dev/toolctl v0.0.0
	go.etcd.io/bbolt v1.5.0
	golang.org/x/sys v0.50.0
)

require (
	github.com/bmatcuk/doublestar/v4 v4.10.7 // indirect
	github.com/coreos/go-systemd/v22 v22.7.0 // indirect
	github.com/fsnotify/fsnotify v1.10.1 // indirect
	github.com/godbus/dbus/v5 v5.2.4 // indirect
	github.com/klauspost/compress v1.20.5 // indirect
	github.com/netresearch/go-cron v0.19.0 // indirect
	golang.org/x/mod v0.44.0 // indirect
	howett.net/plist v1.0.1 // indirect
)

replace github.com/toolctl-dev/toolctl => ../
