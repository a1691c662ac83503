// Package store keeps a daemon's state across crashes, as a log of events and
// a snapshot.
//
// The caller supplies a state type, an event type and a function that applies an
// event to the state. The store owns the state, and promises:
//
//   - A write that returned nil survives a crash or a power cut.
//   - The events of one write are stored all together or not at all.
//   - [Store.View] sees every write that has returned, and only what is durable.
//   - A full disk or a failed fsync fails the writes under way and loses nothing
//     else. The store works again as soon as the disk does.
//   - Damage to the files is reported as a [Loss], and is repaired only if the
//     caller agrees.
//   - A directory has one writer at a time.
//
// States and events are stored with encoding/json.
package store
