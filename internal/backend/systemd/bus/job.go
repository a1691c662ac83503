package bus

import (
	"context"
	"fmt"
	"time"

	sd "github.com/coreos/go-systemd/v22/dbus"
	"github.com/godbus/dbus/v5"
)

const (
	pollInterval = 20 * time.Millisecond  // while no connection can deliver a signal
	pingInterval = 500 * time.Millisecond // tells a slow job from a frozen manager
)

// Properties are a unit's D-Bus properties.
type Properties map[string]any

// Value returns zero for a property that this version of systemd lacks.
func Value[T any](p Properties, name string) T {
	v, _ := p[name].(T)
	return v
}

// JobID returns the unit's queued or running job, or zero.
func (p Properties) JobID() (id uint32) {
	if job := Value[[]any](p, "Job"); len(job) > 0 {
		id, _ = job[0].(uint32)
	}
	return id
}

// Properties reads them all in one call, so that they describe one moment.
func (c *Client) Properties(ctx context.Context, unit string) (p Properties, err error) {
	err = c.Call(ctx, func(ctx context.Context, conn *Conn) (err error) {
		p, err = conn.GetAllPropertiesContext(ctx, unit)
		return err
	})
	if err != nil {
		return nil, fmt.Errorf("ask systemd about %s: %w", unit, err)
	}
	return p, nil
}

// Queue makes a call that queues a job, and returns the job's ID.
type Queue func(context.Context, *Conn) (int, error)

// Job queues a job for a unit and waits for its end. It returns the manager's
// result, such as "done", and the properties that changed during the job: a
// transient unit that fails is gone before it could be asked. If the result was
// lost with the connection, it is empty, and the properties are complete.
func (c *Client) Job(ctx context.Context, unit string, queue Queue) (result string, p Properties, err error) {
	var used *Conn
	var signals chan *dbus.Signal
	var id int
	err = c.Call(ctx, func(ctx context.Context, conn *Conn) (err error) {
		used, signals = conn, make(chan *dbus.Signal)
		conn.Raw.Signal(signals)
		id, err = queue(ctx, conn)
		return err
	})
	if used != nil {
		defer used.Raw.RemoveSignal(signals)
	}
	p = Properties{}
	path := dbus.ObjectPath("/org/freedesktop/systemd1/unit/" + sd.PathBusEscape(unit))
	ping := time.NewTicker(pingInterval)
	defer ping.Stop()
	for err == nil {
		select {
		case signal := <-signals:
			ping.Reset(pingInterval) // the manager serves calls before jobs, so many pings delay a busy one
			switch {
			case signal == nil: // the connection has closed
			case signal.Name == "org.freedesktop.systemd1.Manager.JobRemoved" && len(signal.Body) == 4 && signal.Body[0] == uint32(id):
				result, _ = signal.Body[3].(string)
				return result, p, nil
			case signal.Path == path && len(signal.Body) == 3:
				changed, _ := signal.Body[1].(map[string]dbus.Variant)
				for name, value := range changed {
					p[name] = value.Value()
				}
			}
		case <-ping.C:
			err = c.Call(ctx, func(ctx context.Context, conn *Conn) error {
				_, err := conn.SystemStateContext(ctx)
				return err
			})
		case <-ctx.Done():
			err = ctx.Err()
		}
		// A job keeps its ID across a daemon-reexec.
		for ; err == nil && !used.Connected(); time.Sleep(pollInterval) {
			if p, err = c.Properties(ctx, unit); err == nil && p.JobID() != uint32(id) {
				return "", p, nil
			}
		}
	}
	return "", nil, err
}
