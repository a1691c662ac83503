//go:build !linux

package files

import "os"

func swap(from, to string) error { return os.Rename(from, to) }
