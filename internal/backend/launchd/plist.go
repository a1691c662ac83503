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
	// launchdRevisionVar holds a digest of the rest of the plist. launchd reads
	// a plist once, and this shows which version it read, whoever loaded it.
	launchdRevisionVar = "TOOLCTL_REVISION"
	// launchdParked ends the revision and the file name of a halted job's copy.
	launchdParked = ".parked"
)

// File returns the name and content of the plist that installs a job.
func File(job backend.Job) (name string, content []byte, err error) {
	label := launchd.Label(job.Spec)
	content, err = launchdRender(label, job)
	return label + ".plist", content, err
}

func launchdRender(label string, job backend.Job) ([]byte, error) {
	definition := launchd.Job{Spec: job.Spec, Label: label, Argv: job.Argv, Env: map[string]string{instance.EnvInstance: job.Instance}, Log: job.Log}
	content, err := launchd.Render(definition)
	if err != nil {
		return nil, err
	}
	definition.Env[launchdRevisionVar] = launchdDigest(content)
	return launchd.Render(definition)
}

// launchdRenderTransient sets Autostart aside, which is about installed jobs. A
// job that is to start now can have KeepAlive, and so survive a crash.
func launchdRenderTransient(label string, job backend.Job, lazy bool) ([]byte, error) {
	job.Spec.Autostart = toolctl.AutostartLogin
	if lazy {
		job.Spec.Autostart = toolctl.AutostartSocket
	}
	return launchdRender(label, job)
}

func launchdDigest(content []byte) string {
	sum := sha256.Sum256(content)
	return hex.EncodeToString(sum[:8])
}

func launchdPlistPath(dir, label string) string { return filepath.Join(dir, label+".plist") }

// launchdDefinition is what the driver reads back from a plist. Someone else
// may have written it, so keys with several forms are left untyped.
type launchdDefinition struct {
	Label                string
	EnvironmentVariables map[string]any
	KeepAlive            any
	RunAtLoad            any
	Sockets              map[string]any
	StandardOutPath      string

	path    string
	content []byte
}

func launchdRead(path string) (launchdDefinition, error) {
	content, err := os.ReadFile(path)
	if err != nil {
		return launchdDefinition{}, err
	}
	definition := launchdDefinition{path: path, content: content}
	if _, err := plist.Unmarshal(content, &definition); err != nil {
		return launchdDefinition{}, fmt.Errorf("read %s: %w; repair it, or remove it and install again", path, err)
	}
	return definition, nil
}

func (d launchdDefinition) variable(name string) string {
	value, _ := d.EnvironmentVariables[name].(string)
	return value
}

func (d launchdDefinition) revision() string { return d.variable(launchdRevisionVar) }

// park writes a copy that starts only on demand into the state directory.
func (d launchdDefinition) park() (launchdDefinition, error) {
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
	keys["EnvironmentVariables"].(map[string]any)[launchdRevisionVar] = d.revision() + launchdParked
	content, err := plist.MarshalIndent(keys, plist.XMLFormat, "\t")
	if err != nil {
		return d, err
	}
	path := launchdPlistPath(dir, d.Label+launchdParked)
	if err := files.Replace(path, content, 0o600); err != nil {
		return d, err
	}
	return launchdRead(path)
}

// addresses returns the sockets that are given in the forms that Render uses.
func (d launchdDefinition) addresses() (paths []string, ports []netip.AddrPort) {
	for _, entry := range d.Sockets {
		keys, _ := entry.(map[string]any)
		if path, ok := keys["SockPathName"].(string); ok {
			paths = append(paths, path)
		} else if port, err := netip.ParseAddrPort(net.JoinHostPort(fmt.Sprint(keys["SockNodeName"]), fmt.Sprint(keys["SockServiceName"]))); err == nil {
			ports = append(ports, port)
		}
	}
	return paths, ports
}

// prepare makes ready what the job needs. launchd would load it regardless, and
// tell only the system log of a socket or a log file that it could not open.
func (d launchdDefinition) prepare() error {
	if log := d.StandardOutPath; log != "" {
		if err := os.MkdirAll(filepath.Dir(log), 0o700); err != nil {
			return err
		}
		// launchd would create it readable by all.
		file, err := os.OpenFile(log, os.O_WRONLY|os.O_CREATE|os.O_APPEND, 0o600)
		if err != nil {
			return err
		}
		file.Close()
	}
	paths, ports := d.addresses()
	for _, path := range paths {
		if err := errors.Join(os.MkdirAll(filepath.Dir(path), 0o700), sockets.RemoveAbandoned(path)); err != nil {
			return err
		}
		if info, err := os.Lstat(path); err == nil && info.Mode().Type() == fs.ModeSocket {
			return fmt.Errorf("listen on %s: %w; stop the program that serves it, or choose another path", path, syscall.EADDRINUSE)
		} else if err == nil {
			return fmt.Errorf("listen on %s: it exists and is not a socket; move it away, or choose another path", path)
		}
	}
	for _, port := range ports {
		if err := launchdTryBind(port); err != nil {
			return fmt.Errorf("listen on %s: %w; free that address, or choose another", port, err)
		}
	}
	return nil
}

// launchdTryBind learns whether an address can be had, without ever listening:
// a client that connected now would be reset.
func launchdTryBind(port netip.AddrPort) error {
	family, address := syscall.AF_INET6, syscall.Sockaddr(&syscall.SockaddrInet6{Port: int(port.Port()), Addr: port.Addr().As16()})
	if port.Addr().Is4() {
		family, address = syscall.AF_INET, &syscall.SockaddrInet4{Port: int(port.Port()), Addr: port.Addr().As4()}
	}
	syscall.ForkLock.RLock() // a child must not keep the address bound
	defer syscall.ForkLock.RUnlock()
	fd, err := syscall.Socket(family, syscall.SOCK_STREAM, 0)
	if err != nil {
		return err
	}
	defer syscall.Close(fd)
	if err := syscall.SetsockoptInt(fd, syscall.SOL_SOCKET, syscall.SO_REUSEADDR, 1); err != nil {
		return err
	}
	return syscall.Bind(fd, address)
}

// launchdRemoveSockets removes the dead socket files that a plist names.
func launchdRemoveSockets(path string) error {
	definition, _ := launchdRead(path) // a broken plist names none
	paths, _ := definition.addresses()
	var err error
	for _, socket := range paths {
		err = errors.Join(err, sockets.RemoveAbandoned(socket))
	}
	return err
}
