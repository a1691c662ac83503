// Package activate collects the sockets that launchd holds for this process.
package activate

import "fmt"

// Sockets returns the descriptors under one key of the job's Sockets
// dictionary, marked close-on-exec. launchd hands them out once, and only to
// the job's own process.
//
// The error matches syscall.ENOENT for an unknown name, syscall.ESRCH outside a
// job, syscall.EALREADY on a second call, and [errors.ErrUnsupported] on any
// system but macOS.
func Sockets(name string) ([]int, error) {
	fds, err := sockets(name)
	if err != nil {
		return nil, fmt.Errorf("collect socket %q from launchd: %w", name, err)
	}
	return fds, nil
}
