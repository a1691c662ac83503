//go:build darwin || likemacos

package platform

const (
	// MacOS selects the code paths of macOS.
	MacOS = true
	// MaxSocketPath is the longest path of a Unix socket, in bytes.
	MaxSocketPath = 103
	// Backlog is the most connections that can wait on a socket.
	Backlog = 128
)
