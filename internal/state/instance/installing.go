package instance

import "os"

func (d Dir) installing() string { return d.file("installing") }

// BeginInstall marks that the installed files, the manager and the stored launch
// may disagree until EndInstall.
func (d Dir) BeginInstall() error { return os.WriteFile(d.installing(), nil, 0o600) }

// EndInstall removes the mark. If it stays, the sockets are armed once too often.
func (d Dir) EndInstall() { os.Remove(d.installing()) }

// InstallCutShort reports whether an install has begun and not ended.
func (d Dir) InstallCutShort() bool {
	_, err := os.Stat(d.installing())
	return err == nil
}
