package relay

import (
	"errors"
	"net"
	"sync"
	"syscall"

	"golang.org/x/sys/unix"
)

const (
	pipeSize      = 256 << 10
	maxSparePipes = 4
	// A few pipes are enlarged for bulk transfers, which then need fewer calls.
	bulkChunk    = 32 << 10
	bulkPipeSize = 1 << 20
	maxBulkPipes = 2
)

// forward is copyBuffered by way of splice. The standard library does not
// splice between Unix sockets, nor for a wrapped connection, and it ties up a
// pipe for each direction of an idle one.
func forward(dst, src net.Conn) error {
	to, from := rawConn(dst), rawConn(src)
	if to == nil || from == nil {
		return copyBuffered(dst, src)
	}
	for {
		p, err := fill(from)
		switch {
		case errors.Is(err, errors.ErrUnsupported):
			return copyBuffered(dst, src)
		case p == nil:
			return err
		}
		if !p.bulk && p.held >= bulkChunk {
			p.grow()
		}
		drained := p.drain(to)
		p.release()
		if !drained {
			return nil
		}
	}
}

func rawConn(conn net.Conn) syscall.RawConn {
	if conn, ok := conn.(syscall.Conn); ok {
		if raw, err := conn.SyscallConn(); err == nil {
			return raw
		}
	}
	return nil
}

// pipe is the kernel buffer that spliced bytes pass through.
type pipe struct {
	r, w int
	held int
	bulk bool
}

// fill waits for bytes and returns a pipe that holds them, or nil at the end.
func fill(from syscall.RawConn) (filled *pipe, err error) {
	waitErr := from.Read(func(fd uintptr) bool {
		p := takePipe()
		if p == nil {
			err = errors.ErrUnsupported
			return true
		}
		if p.held, err = splice(int(fd), p.w, bulkPipeSize); p.held > 0 {
			filled = p
			return true
		}
		p.release()
		if errors.Is(err, unix.EINVAL) {
			err = errors.ErrUnsupported
		}
		return !errors.Is(err, unix.EAGAIN)
	})
	if waitErr != nil {
		return nil, waitErr
	}
	return filled, err
}

// drain reports whether the socket took all that p holds.
func (p *pipe) drain(to syscall.RawConn) bool {
	err := to.Write(func(fd uintptr) bool {
		for p.held > 0 {
			n, err := splice(p.r, int(fd), p.held)
			if n == 0 {
				return !errors.Is(err, unix.EAGAIN)
			}
			p.held -= n
		}
		return true
	})
	return err == nil && p.held == 0
}

// splice never blocks, so it uses a raw system call. A normal one would make the scheduler wake its
// monitor thread, and hand this one's work to another, for most chunks.
func splice(from, to, limit int) (int, error) {
	for {
		n, _, errno := unix.RawSyscall6(unix.SYS_SPLICE, uintptr(from), 0, uintptr(to), 0, uintptr(limit), unix.SPLICE_F_MOVE|unix.SPLICE_F_NONBLOCK)
		if errno == 0 {
			return int(n), nil
		} else if errno != unix.EINTR {
			return 0, errno
		}
	}
}

// spare holds empty pipes. A connection has one only while bytes are under way,
// since pipes count against limits that the user's other programs share.
var spare struct {
	sync.Mutex
	pipes []*pipe
	bulk  int // how many have grown, spare or not
}

// takePipe returns nil if the process is out of descriptors.
func takePipe() *pipe {
	spare.Lock()
	defer spare.Unlock()
	if last := len(spare.pipes) - 1; last >= 0 {
		p := spare.pipes[last]
		spare.pipes = spare.pipes[:last]
		return p
	}
	var fds [2]int
	if unix.Pipe2(fds[:], unix.O_CLOEXEC|unix.O_NONBLOCK) != nil {
		return nil
	}
	_, _ = unix.FcntlInt(uintptr(fds[0]), unix.F_SETPIPE_SZ, pipeSize) // a small one works too
	return &pipe{r: fds[0], w: fds[1]}
}

func (p *pipe) grow() {
	spare.Lock()
	defer spare.Unlock()
	if spare.bulk < maxBulkPipes {
		p.bulk = true
		spare.bulk++
		_, _ = unix.FcntlInt(uintptr(p.r), unix.F_SETPIPE_SZ, bulkPipeSize) // the user's quota may be spent
	}
}

func (p *pipe) release() {
	spare.Lock()
	defer spare.Unlock()
	if p.held == 0 && len(spare.pipes) < maxSparePipes {
		spare.pipes = append(spare.pipes, p)
		return
	}
	if p.bulk {
		spare.bulk--
	}
	unix.Close(p.r)
	unix.Close(p.w)
}
