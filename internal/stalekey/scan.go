package stalekey

import (
	"bytes"
	"errors"
	"io"
	"os"
	"strings"
)

// lookahead is how much of a reference is seen at once: the hash, the name, and
// the path of a file within.
const lookahead = hashLen + 1 + maxNameLen + 1024

// scan copies r to w without the store paths in it. For each of those it calls
// found, with the number of bytes copied so far and the bytes that follow.
//
// A reference that it does not recognise stays in the copy with its hash, so
// the worst outcome is a needless restart, never a missed one.
func (h *hasher) scan(w io.Writer, r io.Reader, buf []byte, found func(offset int64, root string, after []byte)) error {
	prefix := []byte(h.store.prefix())
	window := len(prefix) + lookahead
	var copied int64
	for held, atEnd := 0, false; !atEnd; {
		n, err := io.ReadFull(cancelable{h.ctx, r}, buf[held:])
		if atEnd = errors.Is(err, io.EOF) || errors.Is(err, io.ErrUnexpectedEOF); err != nil && !atEnd {
			return err
		}
		data := buf[:held+n]
		// A reference that begins past limit may be cut off: it waits for the next round.
		limit := len(data)
		if !atEnd {
			limit -= window
		}
		done := 0
		for from := 0; from < limit; {
			i := bytes.Index(data[from:], prefix)
			if i < 0 || from+i >= limit {
				break
			}
			start := from + i
			reference := data[start:min(len(data), start+window)]
			root := h.storePathAt(reference[len(prefix):])
			if root == "" {
				from = start + 1
				continue
			}
			if _, err := w.Write(data[done:start]); err != nil {
				return err
			}
			copied += int64(start - done)
			found(copied, root, reference[len(root):])
			done = start + len(root)
			from = done
		}
		end := max(done, limit)
		if _, err := w.Write(data[done:end]); err != nil {
			return err
		}
		copied += int64(end - done)
		held = copy(buf, data[end:])
	}
	return nil
}

// scanText is scan for a string, and returns what is left of it.
func (h *hasher) scanText(s string, found func(offset int64, root string, after []byte)) (string, error) {
	if !strings.Contains(s, h.store.prefix()) {
		return s, nil
	}
	var rest strings.Builder
	err := h.scan(&rest, strings.NewReader(s), make([]byte, len(s)+1), found)
	return rest.String(), err
}

// storePathAt returns the existing store path whose "hash-name" b begins with.
// Only the store shows where a name ends: compilers pack strings together.
func (h *hasher) storePathAt(b []byte) string {
	b = b[:baseLen(b)]
	if len(b) == 0 {
		return ""
	}
	root, known := h.names[string(b)]
	if !known {
		root = longestExisting(h.store.prefix(), string(b), hashLen+2)
		h.names[string(b)] = root
	}
	return root
}

// longestExisting returns the path of the longest prefix of name, no shorter
// than least, that exists in dir. The dir ends in a slash.
func longestExisting(dir, name string, least int) string {
	for n := len(name); n >= least; n-- {
		if name[:n] == "." || name[:n] == ".." {
			break
		}
		if _, err := os.Lstat(dir + name[:n]); err == nil {
			return dir + name[:n]
		}
	}
	return ""
}

// namedFile returns the file that a reference of root goes on to name, relative
// to root as [store.split] gives it. A directory covers whatever might be
// appended to it at run time, and root alone covers the whole package.
func namedFile(root string, after []byte) (rest string, ok bool) {
	if !bytes.HasPrefix(after, []byte("/")) {
		return "", true
	}
	if end := bytes.IndexAny(after, "\x00\n"); end >= 0 {
		after = after[:end]
	}
	path := root
	for name := range strings.SplitSeq(string(after[1:]), "/") {
		if name == ".." {
			return "", true
		}
		if info, err := os.Lstat(path); err != nil || !info.IsDir() {
			break
		}
		if name == "" || name == "." {
			continue
		}
		next := longestExisting(path+"/", name[:min(len(name), 255)], 1)
		if next == "" {
			// Linkers name a lib directory in every program, whether or not there is one.
			return path[len(root):], path != root || !isNameByte(name[0])
		}
		whole := len(next) == len(path)+1+len(name)
		if path = next; !whole {
			break
		}
	}
	return path[len(root):], true
}
