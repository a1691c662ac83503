package proc

// Image is an executable or a shared library that a process has loaded.
type Image struct {
	// Path is where the file is, or was if it is Deleted.
	Path    string
	Inode   uint64
	Deleted bool

	// readOnly are the parts of the file that the process cannot have altered.
	readOnly []segment
}

type segment struct{ address, offset, size int64 }

// Invocation is how a process was started, unless it has overwritten that.
type Invocation struct {
	Args []string
	Env  []string
	// Dir is its working directory at this moment.
	Dir string
}
