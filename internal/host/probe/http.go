package probe

import (
	"bufio"
	"context"
	"errors"
	"fmt"
	"io"
	"net"
	"strconv"
	"strings"
	"time"

	"github.com/toolctl-dev/toolctl/internal/sys/sockets"
)

const (
	maxResponse = 1 << 20
	// bodyGrace bounds the reading of a body, which may be a stream without end.
	bodyGrace = time.Second
)

// checkHTTP speaks just enough HTTP/1.1. Linking net/http would slow down the
// start of every command.
func checkHTTP(ctx context.Context, path string, t Target) error {
	conn, err := t.dial(ctx)
	if err != nil {
		return fmt.Errorf("GET %s: %w", path, err)
	}
	stop := context.AfterFunc(ctx, func() { conn.Close() })
	status, err := get(conn, path)
	if !stop() && err != nil {
		return fmt.Errorf("GET %s: no answer in time: %w", path, ctx.Err())
	}
	if err != nil {
		conn.Close()
		return fmt.Errorf("GET %s: %w", path, err)
	}
	go hangUp(conn)
	if status < 200 || status > 399 {
		return fmt.Errorf("GET %s: status %d", path, status)
	}
	return nil
}

func (t Target) dial(ctx context.Context) (net.Conn, error) {
	switch {
	case t.Port != 0:
		return sockets.DialPort(ctx, t.Port)
	case t.Fallback != "" && t.Sharers != nil:
		return t.dialOwn(ctx)
	case t.Fallback != "":
		return sockets.Dial(ctx, t.Fallback)
	}
	return nil, errors.New("there is no port or socket to ask")
}

func get(conn net.Conn, path string) (status int, err error) {
	// Development servers refuse a host name that they do not know.
	host := "localhost"
	if remote, ok := conn.RemoteAddr().(*net.TCPAddr); ok && remote.IP.IsLoopback() {
		host += ":" + strconv.Itoa(remote.Port)
	} else if ok {
		host = remote.String()
	}
	request := "GET " + escapePath(path) + " HTTP/1.1\r\nHost: " + host + "\r\n" +
		"User-Agent: toolctl\r\nAccept: */*\r\nConnection: close\r\n\r\n"
	if _, err := io.WriteString(conn, request); err != nil {
		return 0, err
	}
	return readStatus(conn)
}

func escapePath(path string) string {
	var escaped strings.Builder
	for _, b := range []byte(path) {
		if b <= ' ' || b > '~' {
			fmt.Fprintf(&escaped, "%%%02X", b)
		} else {
			escaped.WriteByte(b)
		}
	}
	return escaped.String()
}

// readStatus returns the code of the final response, past any interim ones.
func readStatus(response io.Reader) (int, error) {
	lines := bufio.NewScanner(io.LimitReader(response, maxResponse))
	for lines.Scan() {
		version, rest, _ := strings.Cut(lines.Text(), " ")
		code, _, _ := strings.Cut(rest, " ")
		status, err := strconv.Atoi(code)
		if !strings.HasPrefix(version, "HTTP/1.") || len(code) != 3 || err != nil || status < 100 {
			return 0, fmt.Errorf("the answer is not HTTP/1: %.60q", lines.Text())
		}
		if status >= 200 || status == 101 {
			return status, nil
		}
		for lines.Scan() && lines.Text() != "" {
			continue // a header of the interim response
		}
	}
	if err := lines.Err(); err != nil {
		return 0, err
	}
	return 0, errors.New("the connection closed without an answer")
}

// hangUp lets the server finish. Closing on an unread body resets the
// connection, and many servers then log an error at each probe.
func hangUp(conn net.Conn) {
	defer conn.Close()
	if conn.SetReadDeadline(time.Now().Add(bodyGrace)) == nil {
		_, _ = io.CopyN(io.Discard, conn, maxResponse)
	}
}
