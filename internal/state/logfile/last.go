package logfile

import (
	"bytes"
	"sync"
)

// tailLines is generous: the log cannot show one program's output alone, and a
// server's own messages may follow the application's error.
const tailLines = 100

// Tail keeps the end of one program's output, where the log has two programs'.
// It is safe for concurrent use.
type Tail struct {
	mu   sync.Mutex
	data []byte
}

func (t *Tail) Write(p []byte) (int, error) {
	const kept = tailLines * 256
	t.mu.Lock()
	defer t.mu.Unlock()
	if t.data = append(t.data, p...); len(t.data) > 2*kept {
		t.data = append(t.data[:0], t.data[len(t.data)-kept:]...)
	}
	return len(p), nil
}

// Lines returns the last lines, as Since does.
func (t *Tail) Lines() []string {
	t.mu.Lock()
	defer t.mu.Unlock()
	return since(bytes.NewReader(t.data), "", tailLines)
}
