package instance

import (
	"encoding/json"
	"time"

	"github.com/toolctl-dev/toolctl"
)

// UpgradePhase says how far an Upgrade has come.
type UpgradePhase string

// The phases. Two programs may run in each but UpgradeOver.
const (
	UpgradeStarting UpgradePhase = "starting" // the old program serves
	UpgradeDraining UpgradePhase = "draining" // the new one serves, and the old one is ending
	UpgradeOver     UpgradePhase = ""
)

// Upgrade is a keeper's latest restart with overlap.
type Upgrade struct {
	// Attempt is that of the Launch that was asked for.
	Attempt string       `json:"attempt"`
	Began   time.Time    `json:"began"`
	Phase   UpgradePhase `json:"phase,omitempty"`
	// Failure says why the new program did not take over.
	Failure string `json:"failure,omitempty"`
	// OfStale says that the old program was stale, and not merely told to restart.
	OfStale bool `json:"of_stale,omitempty"`
}

// UpgradeFailed comes before an Upgrade's Failure wherever that is shown.
const UpgradeFailed = "the upgrade failed: "

// UpgradedSince reports whether an upgrade that began after t has taken over.
func (r Record) UpgradedSince(t time.Time) bool {
	return r.Upgrade.Began.After(t) && r.Upgrade.Phase != UpgradeStarting && r.Upgrade.Failure == ""
}

// KeeperChange says why a keeper that has the old Spec cannot run the next one,
// or returns "". These settings apply to the keeper's own process, or to its unit.
func KeeperChange(old, next toolctl.Spec) string {
	fixed := func(s toolctl.Spec) []any {
		addresses := map[string]string{}
		for name, address := range s.Sockets {
			addresses[name] = address.Canonical()
		}
		proxiesToPath := s.Activation == toolctl.ActivationProxy && s.Ready.Kind == toolctl.ProbeSocket
		return []any{s.Native, addresses, s.Activation, proxiesToPath, s.Limits, s.Log, s.Systemd, s.Launchd, s.SessionEnv, s.OnStale == toolctl.StaleAtOnce}
	}
	before, after := fixed(old), fixed(next)
	for i, name := range []string{"native", "sockets", "activation", "ready", "limits", "log", "systemd", "launchd", "session_env", "on_stale"} {
		if canonical(before[i]) != canonical(after[i]) {
			return "a change of " + name + " needs a new keeper"
		}
	}
	return ""
}

// canonical is equal for a setting before and after it is stored.
func canonical(setting any) string {
	data, _ := json.Marshal(setting) // a Spec that cannot be stored is refused when it is
	if text := string(data); text == "{}" || text == "[]" {
		return "null"
	}
	return string(data)
}
