package stalekey

import (
	"cmp"
	"crypto/sha256"
	"encoding/hex"
	"fmt"
	"io"
	"io/fs"
	"os"
	"path/filepath"
	"slices"
	"strconv"
	"strings"
)

// closure is the key of a store path, or of a file in one.
type closure struct {
	Sum     string   `json:"sum"`
	Masked  string   `json:"masked,omitempty"`
	Members []Member `json:"members"`
	Shebang []byte   `json:"shebang,omitempty"`
}

// node is one store path on its own. In Sum, a reference counts as its index
// in Refs, so it does not depend on what the other path is called.
type node struct {
	Sum    string   `json:"sum"`
	Masked string   `json:"masked"`
	Refs   []string `json:"refs,omitempty"`

	finished bool
}

// closureOf returns the key of the file rest in the store path root. With
// entry, only that file and those it names count of root itself.
func (h *hasher) closureOf(root, rest string, entry bool) (closure, error) {
	h.roots[root] = true
	name, finished, err := cacheName(root)
	if err != nil {
		return closure{}, err
	}
	name = fmt.Sprintf("masked closure %s %t %s", name, entry, rest)
	if known, ok := load[closure](h.cache, name); ok {
		return known, nil
	}

	var top node
	if entry {
		top, err = h.readNode(root, rest)
	} else {
		top, err = h.nodeOf(root)
	}
	if err != nil {
		return closure{}, err
	}
	var c closure
	sums, masked := map[string]string{}, map[string]string{}
	var visit func(path string, n node) error
	visit = func(path string, n node) error {
		sums[path], masked[path] = "cycle", "cycle" // Nix allows none, but the outputs of a running build may form one
		c.Members = append(c.Members, Member{nameOf(path), short(n.Sum), short(ifDifferent(n.Masked, n.Sum))})
		fields, maskedFields := []string{n.Sum}, []string{n.Masked}
		for _, ref := range n.Refs {
			if sums[ref] == "" {
				next, err := h.nodeOf(ref)
				if err == nil {
					err = visit(ref, next)
				}
				if err != nil {
					return err
				}
				finished = finished && next.finished
			}
			fields, maskedFields = append(fields, sums[ref]), append(maskedFields, masked[ref])
		}
		sums[path], masked[path] = sumOf(fields...), sumOf(maskedFields...)
		return nil
	}
	if err := visit(root, top); err != nil {
		return closure{}, err
	}
	c.Sum = sumOf(sums[root], rest)
	c.Masked = ifDifferent(sumOf(masked[root], rest), c.Sum)
	if f, _, err := openRegular(root + rest); err == nil {
		c.Shebang = shebangOf(f)
		f.Close()
	}
	if finished {
		save(h.cache, name, c)
	}
	return c, nil
}

// cacheName distinguishes a store path from one that was collected and built
// again, perhaps to other bytes. A path is finished once Nix has reset its time stamp, which
// ends a build.
func cacheName(root string) (name string, finished bool, err error) {
	info, err := os.Lstat(root)
	if err != nil {
		return "", false, err
	}
	return root + " " + identity(info), info.ModTime().Unix() <= 1, nil
}

// nodeOf is cached apart from closures, so that a rebuild reads only new paths.
func (h *hasher) nodeOf(root string) (node, error) {
	if n, ok := h.nodes[root]; ok {
		return n, nil
	}
	name, finished, err := cacheName(root)
	if err != nil {
		return node{}, err
	}
	name = "masked node " + name
	n, ok := load[node](h.cache, name)
	if !ok {
		if n, err = h.readNode(root, ""); err != nil {
			return node{}, err
		}
		if finished {
			save(h.cache, name, n)
		}
	}
	n.finished = finished
	h.nodes[root] = n
	return n, nil
}

// readNode hashes the file or tree at start in root, and whatever else of root
// it names.
func (h *hasher) readNode(root, start string) (node, error) {
	sum, masked := sha256.New(), sha256.New()
	r := nodeReader{hasher: h, root: root, sum: sum, masked: masked, both: io.MultiWriter(sum, masked), indexes: map[string]int{root: 0}}
	r.enqueue(start)
	for i := 0; i < len(r.queue); i++ {
		if err := filepath.WalkDir(root+r.queue[i], r.add); err != nil {
			return node{}, err
		}
	}
	return node{Sum: hex.EncodeToString(sum.Sum(nil)), Masked: hex.EncodeToString(masked.Sum(nil)), Refs: r.refs}, nil
}

type nodeReader struct {
	*hasher
	root              string
	sum, masked, both io.Writer
	refs              []string
	indexes           map[string]int // of each reference, from 1; root itself is 0
	queue             []string       // trees to read, relative to root
}

func (r *nodeReader) enqueue(rest string) {
	if !slices.ContainsFunc(r.queue, func(tree string) bool { return strings.HasPrefix(rest+"/", tree+"/") }) {
		r.queue = append(r.queue, rest)
	}
}

// add hashes what Nix keeps of a file: its name, type, contents and whether it
// is executable. A path therefore has the same key during its build and after.
func (r *nodeReader) add(path string, entry fs.DirEntry, err error) error {
	if err != nil {
		return err
	}
	fmt.Fprintf(r.both, "%q %s ", path[len(r.root):], entry.Type())
	switch {
	case entry.Type().IsRegular():
		f, info, err := openRegular(path)
		if err != nil {
			return err
		}
		defer f.Close()
		fmt.Fprint(r.both, info.Mode()&0o100 != 0)
		if spans := derivedSpans(f); len(spans) > 0 {
			return cmp.Or(r.addContents(r.sum, f), r.addContents(r.masked, io.NewSectionReader(maskedFile{f, spans}, 0, info.Size())))
		}
		return r.addContents(r.both, f)
	case entry.Type() == fs.ModeSymlink:
		target, err := os.Readlink(path)
		if err != nil {
			return err
		}
		if !filepath.IsAbs(target) {
			target = filepath.Join(filepath.Dir(path), target) // it may lead to another store path
		}
		return r.addContents(r.both, strings.NewReader(target))
	}
	return nil
}

func (r *nodeReader) addContents(to io.Writer, from io.Reader) error {
	plain := sha256.New()
	err := r.scan(plain, from, r.buffer(), func(offset int64, ref string, after []byte) {
		index, known := r.indexes[ref]
		if !known {
			r.refs = append(r.refs, ref)
			index = len(r.refs)
			r.indexes[ref] = index
		}
		fmt.Fprintf(to, " %d@%d", index, offset)
		if ref == r.root && r.queue[0] != "" {
			if rest, ok := namedFile(r.root, after); ok {
				r.enqueue(rest)
			}
		}
	})
	fmt.Fprintf(to, " %x\n", plain.Sum(nil))
	return err
}

// textPart completes p with the key of a text, in which each store path counts
// as its closure.
func (h *hasher) textPart(p Part, s string) Part {
	var marks, sums, masked []string
	var failed error
	plain, err := h.scanText(s, func(offset int64, root string, after []byte) {
		rest, entry := "", false
		if h.entryOnly[root] {
			rest, entry = namedFile(root, after)
		}
		c, err := h.closureOf(root, rest, entry)
		failed = cmp.Or(failed, err)
		marks, sums = append(marks, strconv.FormatInt(offset, 10)), append(sums, c.Sum)
		masked = append(masked, cmp.Or(c.Masked, c.Sum))
		p.Members = append(p.Members, c.Members...)
	})
	if err = cmp.Or(err, failed); err != nil {
		p.Error, p.Members = err.Error(), nil
		return p
	}
	// A variable's name salts its value. An argument's does not, so that it is
	// recognised after it has moved.
	salt := ""
	if p.Kind == KindVariable {
		salt = p.Name
	}
	p.Sum = sumOf(append(marks, salt, plain)...)
	if len(sums) > 0 {
		p.Shape, p.Sum, p.Masked = short(p.Sum), sumOf(append(sums, p.Sum)...), sumOf(append(masked, p.Sum)...)
		p.Masked = ifDifferent(p.Masked, p.Sum)
		slices.SortFunc(p.Members, compareMembers)
		p.Members = slices.Compact(p.Members)
	}
	return p
}

func compareMembers(a, b Member) int {
	return cmp.Or(cmp.Compare(a.Name, b.Name), cmp.Compare(a.Sum, b.Sum))
}
