// Package relay carries a byte stream both ways, half-closes included.
package relay

import (
	"context"
	"errors"
	"fmt"
	"io"
	"net"
	"sync"
	"syscall"
)

// Join copies between a and b until both directions have ended or one side has
// broken, and then closes both. On Linux the bytes of connections that expose
// their descriptors stay in the kernel.
func Join(a, b net.Conn) {
	closeBoth := sync.OnceFunc(func() {
		a.Close()
		b.Close()
	})
	defer closeBoth()
	pass := func(dst, src net.Conn) {
		if forward(dst, src) != nil {
			closeBoth()
		} else {
			closeWrite(dst)
		}
	}
	var back sync.WaitGroup
	back.Go(func() { pass(a, b) })
	pass(b, a)
	back.Wait()
}

// copyBuffered copies until src ends or dst takes no more, and returns only an
// error of src: a peer that has stopped reading may still have an answer on its
// way, which the other direction must deliver.
func copyBuffered(dst io.Writer, src io.Reader) error {
	buf := make([]byte, 32<<10)
	for {
		n, err := src.Read(buf)
		if n > 0 {
			if _, err := dst.Write(buf[:n]); err != nil {
				return nil
			}
		}
		if errors.Is(err, io.EOF) {
			return nil
		} else if err != nil {
			return err
		}
	}
}

func closeWrite(conn net.Conn) {
	if half, ok := conn.(interface{ CloseWrite() error }); ok {
		_ = half.CloseWrite() // fails only if the peer is gone
	} else {
		conn.Close()
	}
}

// Stdio copies in to conn, half-closing it at the end of in, and conn to out.
// It closes conn and returns once the peer has closed or ctx has ended. A read
// of in, and after ctx has ended a write to out, may then still be blocked.
func Stdio(ctx context.Context, conn net.Conn, in io.Reader, out io.Writer) error {
	defer conn.Close()
	inputFailed := make(chan error, 1)
	go func() {
		if err := copyBuffered(conn, in); err != nil {
			inputFailed <- fmt.Errorf("read the input: %w", err)
		}
		closeWrite(conn)
	}()
	ended := make(chan error, 1)
	go func() {
		_, err := io.Copy(out, conn)
		ended <- err
	}()
	select {
	case <-ctx.Done():
		return ctx.Err()
	case err := <-ended:
		// On a Unix socket a reset says only that the peer left input unread.
		if err != nil && (!errors.Is(err, syscall.ECONNRESET) || conn.LocalAddr().Network() != "unix") {
			return fmt.Errorf("relay the output: %w", err)
		}
	}
	select {
	case err := <-inputFailed:
		return err
	default:
		return nil
	}
}
