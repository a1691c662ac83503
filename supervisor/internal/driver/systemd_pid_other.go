//go:build !linux

package driver

import "errors"

func systemdPID() (int, error) { return 0, errors.ErrUnsupported }
