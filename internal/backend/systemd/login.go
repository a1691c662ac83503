package systemd

import (
	"context"
	"os"
	"os/user"
	"slices"
	"strings"
	"time"

	sd "github.com/coreos/go-systemd/v22/dbus"
	"github.com/godbus/dbus/v5"

	"github.com/toolctl-dev/toolctl/internal/backend/systemd/bus"
)

// Login says what ends when the caller logs out.
type Login struct {
	// EndsManager says that the user manager stops at the last logout, since the
	// user does not linger. It is false on a desktop, where that is expected.
	EndsManager bool
	// KillsProcesses says that logind kills whatever the login leaves running.
	KillsProcesses bool
	// Remote says that it is an ssh login.
	Remote bool
}

// Lingers reports whether the user's manager runs without a login.
func Lingers() bool {
	name := os.Getenv("USER")
	if me, err := user.Current(); err == nil {
		name = me.Username
	}
	_, err := os.Stat("/var/lib/systemd/linger/" + name)
	return name != "" && err == nil
}

// CurrentLogin asks logind about the caller's session. Outside a session, or if
// logind does not answer within two seconds, it goes by SSH_CONNECTION alone.
func CurrentLogin(ctx context.Context) Login {
	login := Login{Remote: os.Getenv("SSH_CONNECTION") != ""}
	if id, ok := strings.CutPrefix(ownUnit(), "session-"); ok {
		if manager, session, err := askLogind(ctx, strings.TrimSuffix(id, ".scope")); err == nil {
			login.Remote = login.Remote || bus.Value[bool](session, "Remote")
			login.KillsProcesses = killsProcessesOf(manager, bus.Value[string](session, "Name"))
			login.EndsManager = !slices.Contains([]string{"x11", "wayland", "mir"}, bus.Value[string](session, "Type"))
		}
	}
	login.EndsManager = (login.EndsManager || login.Remote) && !Lingers()
	return login
}

func askLogind(ctx context.Context, id string) (manager, session bus.Properties, err error) {
	ctx, cancel := context.WithTimeout(ctx, 2*time.Second)
	defer cancel()
	conn, err := dbus.ConnectSystemBus(dbus.WithContext(ctx))
	if err != nil {
		return nil, nil, err
	}
	defer conn.Close()
	const name = "org.freedesktop.login1"
	read := func(path, iface string, into *bus.Properties) error {
		return conn.Object(name, dbus.ObjectPath("/org/freedesktop/login1"+path)).
			CallWithContext(ctx, "org.freedesktop.DBus.Properties.GetAll", 0, name+iface).Store((*map[string]any)(into))
	}
	if err = read("/session/"+sd.PathBusEscape(id), ".Session", &session); err == nil {
		err = read("", ".Manager", &manager)
	}
	return manager, session, err
}

// killsProcessesOf applies the rule in logind.conf(5).
func killsProcessesOf(manager bus.Properties, name string) bool {
	excluded, only := bus.Value[[]string](manager, "KillExcludeUsers"), bus.Value[[]string](manager, "KillOnlyUsers")
	switch {
	case slices.Contains(excluded, name), len(excluded) == 0 && name == "root":
		return false
	case len(only) > 0:
		return slices.Contains(only, name)
	}
	return bus.Value[bool](manager, "KillUserProcesses")
}
