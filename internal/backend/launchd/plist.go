package launchd

import (
	"crypto/sha256"
	"encoding/hex"
	"errors"
	"fmt"
	"io/fs"
	"net"
	"net/netip"
	"os"
	"path/filepath"
	"syscall"

	"howett.net/plist"

	"github.com/toolctl-dev/toolctl"
	"github.com/toolctl-dev/toolctl/internal/backend"
	"github.com/toolctl-dev/toolctl/internal/state/instance"
	"github.com/toolctl-dev/toolctl/internal/sys/files"
	"github.com/toolctl-dev/toolctl/internal/sys/sockets"
	"github.com/toolctl-dev/toolctl/launchd"
)

const (
	// revisionVar holds a digest of the rest of the plist. launchd reads
	// a plist once, and this shows which version it read, whoever loaded it.
	revisionVar = "TOOLCTL_REVISION"
	// parkedSuffix ends the revision and the file name of a halted job's copy.
	parkedSuffix = ".parked"
)

// File returns the name and content of the plist that installs a job.
func File(job backend.Job) (name string, content []byte, err error) {
	label := launchd.Label(job.Spec)
	content, err = render(label, job)
	return label + ".plist", content, err
}

func render(label string, job backend.Job) ([]byte, error) {
	definition := launchd.Job{Spec: job.Spec, Label: label, Argv: job.Argv, Env: map[string]string{instance.EnvInstance: job.Instance}, Log: job.Log}
	content, err := launchd.Render(definition)
	if err != nil {
		return nil, err
	}
	definition.Env[revisionVar] = digest(content)
	return launchd.Render(definition)
}

// renderTransient ignores Autostart, which applies to installed jobs. A
// job that is to start now can have KeepAlive, and so survive a crash.
func renderTransient(label string, job backend.Job, lazy bool) ([]byte, error) {
	job.Spec.Autostart = toolctl.AutostartLogin
	if lazy {
		job.Spec.Autostart = toolctl.AutostartSocket
	}
	return render(label, job)
}

func digest(content []byte) string {
	sum := sha256.Sum256(content)
	return hex.EncodeToString(sum[:8])
}

func plistPath(dir, label string) string { return filepath.Join(dir, label+".plist") }

// plistFile is what the driver reads back from a plist. Someone else
// may have written it, so keys with several forms are left untyped.
type plistFile struct {
	Label                string
	EnvironmentVariables map[string]any
	KeepAlive            any
	RunAtLoad            any
	Sockets              map[string]any
	StandardOutPath      string

	path    string
	content []byte
}

func readPlist(path string) (plistFile, error) {
	content, err := os.ReadFile(path)
	if err != nil {
		return plistFile{}, err
	}
	definition := plistFile{path: path, content: content}
	if _, err := plist.Unmarshal(content, &definition); err != nil {
		return plistFile{}, fmt.Errorf("read %s: %w; repair it, or remove it and install again", path, err)
	}
	return definition, nil
}

func (d plistFile) variable(name string) string {
	value, _ := d.EnvironmentVariables[name].(string)
	return value
}

func (d plistFile) revision() string { return d.variable(revisionVar) }

// park writes a copy that starts only on demand into the state directory.
func (d plistFile) park() (plistFile, error) {
	var keys map[string]any
	if _, err := plist.Unmarshal(d.content, &keys); err != nil {
		return d, err
	}
	dir := d.variable(instance.EnvInstance)
	if dir == "" {
		return d, fmt.Errorf("launchd keeps restarting %s, whose plist names no state directory; stop it instead", d.Label)
	}
	delete(keys, "KeepAlive")
	delete(keys, "RunAtLoad")
	keys["EnvironmentVariables"].(map[string]any)[revisionVar] = d.revision() + parkedSuffix
	content, err := plist.MarshalIndent(keys, plist.XMLFormat, "\t")
	if err != nil {
		return d, err
	}
	path := plistPath(dir, d.Label+parkedSuffix)
	if err := files.Replace(path, content, 0o600); err != nil {
		return d, err
	}
	return readPlist(path)
}

// addresses returns the sockets that are given in the forms that Render uses.
func (d plistFile) addresses() (paths []string, ports []toolctl.Address) {
	for _, entry := range d.Sockets {
		keys, _ := entry.(map[string]any)
		if path, ok := keys["SockPathName"].(string); ok {
			paths = append(paths, path)
		} else if port, err := netip.ParseAddrPort(net.JoinHostPort(fmt.Sprint(keys["SockNodeName"]), fmt.Sprint(keys["SockServiceName"]))); err == nil {
			scheme := ""
			if keys["SockType"] == "dgram" {
				scheme = "udp://"
			}
			ports = append(ports, toolctl.Address(scheme+port.String()))
		}
	}
	return paths, ports
}

// prepare creates the log file and checks that the addresses are free. launchd would
// load the job regardless, and report such a failure only in the system log.
func (d plistFile) prepare() error {
	if log := d.StandardOutPath; log != "" {
		if err := files.MkdirAll(filepath.Dir(log), 0o700); err != nil {
			return err
		}
		// launchd would create it readable by all.
		file, err := files.OpenFile(log, os.O_WRONLY|os.O_CREATE|os.O_APPEND, 0o600)
		if err != nil {
			return err
		}
		file.Close()
	}
	paths, ports := d.addresses()
	for _, path := range paths {
		if err := errors.Join(files.MkdirAll(filepath.Dir(path), 0o700), sockets.RemoveAbandoned(path)); err != nil {
			return err
		}
		if info, err := os.Lstat(path); err == nil && info.Mode().Type() == fs.ModeSocket {
			return fmt.Errorf("listen on %s: %w; stop the program that serves it, or choose another path", path, syscall.EADDRINUSE)
		} else if err == nil {
			return fmt.Errorf("listen on %s: it exists and is not a socket; move it away, or choose another path", path)
		}
	}
	for _, port := range ports {
		if err := sockets.TryBind(port); err != nil {
			return fmt.Errorf("listen on %s: %w; free that address, or choose another", port.Canonical(), err)
		}
	}
	return nil
}

// removeSocketFiles removes the dead socket files that a plist names.
func removeSocketFiles(path string) error {
	definition, _ := readPlist(path) // a broken plist names none
	paths, _ := definition.addresses()
	var err error
	for _, socket := range paths {
		err = errors.Join(err, sockets.RemoveAbandoned(socket))
	}
	return err
}
