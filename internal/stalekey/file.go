package stalekey

import (
	"bytes"
	"context"
	"crypto/sha256"
	"encoding/hex"
	"errors"
	"io"
	"io/fs"
	"os"
	"syscall"
	"time"

	"github.com/toolctl-dev/toolctl/internal/stalekey/stamp"
)

// contents describes a file outside the store.
type contents struct {
	// Identity is empty if the file is so new that a write might leave its identity the same.
	Identity string `json:"id"`
	Sum      string `json:"sum"`
	Shebang  []byte `json:"shebang,omitempty"`
}

func identity(info fs.FileInfo) string { return stamp.From(info).String() }

// cachedFile hashes a file unless its hash is cached.
func (h *hasher) cachedFile(path string) (contents, error) {
	info, err := os.Stat(path)
	if err != nil {
		return contents{}, err
	}
	name := "file " + path
	if known, ok := load[contents](h.cache, name); ok && known.Identity == identity(info) {
		return known, nil
	}
	c, err := h.readFile(path)
	if c.Identity != "" {
		save(h.cache, name, c)
	}
	return c, err
}

var errChanging = errors.New("it keeps changing while it is read")

// readFile hashes a file and retries if it changes meanwhile.
func (h *hasher) readFile(path string) (contents, error) {
	for range 3 {
		if c, err := h.readOnce(path); !errors.Is(err, errChanging) {
			return c, err
		}
	}
	return contents{}, &fs.PathError{Op: "read", Path: path, Err: errChanging}
}

func (h *hasher) readOnce(path string) (contents, error) {
	began := time.Now()
	f, before, err := openRegular(path)
	if err != nil {
		return contents{}, err
	}
	defer f.Close()
	c := contents{Shebang: shebangOf(f)}
	sum := sha256.New()
	if _, err := io.CopyBuffer(sum, cancelable{h.ctx, f}, h.buffer()); err != nil {
		return contents{}, err
	}
	after, err := f.Stat()
	if err != nil {
		return contents{}, err
	}
	if identity(before) != identity(after) {
		return contents{}, errChanging
	}
	if stamp.From(after).Settled(began) {
		c.Identity = identity(after)
	}
	c.Sum = hex.EncodeToString(sum.Sum(nil))
	return c, nil
}

// shebangOf returns what follows "#!" on a file's first line.
func shebangOf(f io.ReaderAt) []byte {
	head := make([]byte, 512) // what macOS reads, and twice what Linux does
	n, _ := f.ReadAt(head, 0) // a real error shows when the file is hashed
	line, isScript := bytes.CutPrefix(head[:n], []byte("#!"))
	if !isScript {
		return nil
	}
	line, _, _ = bytes.Cut(line, []byte("\n"))
	return line
}

var errNotRegular = errors.New("not a regular file")

// openRegular opens a regular file. It never blocks on a FIFO.
func openRegular(path string) (*os.File, fs.FileInfo, error) {
	f, err := os.OpenFile(path, os.O_RDONLY|syscall.O_NONBLOCK|syscall.O_NOCTTY, 0)
	if err != nil {
		return nil, nil, err
	}
	info, err := f.Stat()
	if err == nil && !info.Mode().IsRegular() {
		err = &fs.PathError{Op: "read", Path: path, Err: errNotRegular}
	}
	if err != nil {
		f.Close()
		return nil, nil, err
	}
	return f, info, nil
}

type cancelable struct {
	ctx context.Context
	r   io.Reader
}

func (c cancelable) Read(p []byte) (int, error) {
	if err := c.ctx.Err(); err != nil {
		return 0, err
	}
	return c.r.Read(p)
}
