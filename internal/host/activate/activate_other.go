//go:build !darwin

package activate

import "errors"

func sockets(string) ([]int, error) { return nil, errors.ErrUnsupported }
