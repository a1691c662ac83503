//go:build !darwin && !likemacos

package platform

const (
	// MacOS selects the code paths of macOS.
	MacOS = false
	// MaxSocketPath is the longest path of a Unix socket, in bytes.
	MaxSocketPath = 107
	// Backlog is the most connections that can wait on a socket. The kernel lowers
	// it to net.core.somaxconn.
	Backlog = 1<<31 - 1
)
