package manifest

import (
	"cmp"

	"github.com/toolctl-dev/toolctl"
)

//go:generate go test -run TestGeneratedFiles . -update

// keysOf returns the manifest's keys, each bound to its field of s. The parser,
// the schema, the reference in docs/manifest.md and the home-manager options all
// follow from this table. Run "make generate" after changing it.
func keysOf(s *toolctl.Spec) []key {
	task := cmp.Or(s.Task, &toolctl.Task{}) // a daemon never uses these rows
	return []key{
		// Name, where it applies, field, example, default, help.
		{"command", both, set(&s.Command, asCommand), `["./server", "--verbose"]`, "required", "The program, which must stay in the foreground. An array is the argv; a string is run by `/bin/sh -c`. See [Commands](#commands)."},
		{"description", both, set(&s.Description, asLine), `"Web server"`, "", "Shown by the service manager."},
		{"dir", both, set(&s.Dir, asPath), `"./backend"`, "the manifest's directory; home for a user daemon", "The working directory."},
		{"stdin", daemons, oneOf(&s.Stdin, toolctl.StdinNull, toolctl.StdinOpen), "", "`\"null\"`", "`\"open\"` keeps the program's input open, for watchers such as `esbuild --watch` that exit at the end of their input."},
		{"env", both, set(&s.Env, asEnv), `{ NAME = "value" }`, "", "Variables. They override `env_file`. See [Environment](#environment)."},
		{"env_file", both, set(&s.EnvFiles, asSecretPaths), `[".env"]`, "", "Dotenv files, read in order at each launch."},
		{"pass_env", both, set(&s.PassEnv, asVariables), `["SSH_AUTH_SOCK"]`, "", "Names of variables to take from the caller."},
		{"session_env", both, set(&s.SessionEnv, asVariables), `["DISPLAY"]`, "", "Names of variables to read from the service manager's environment at each launch. If there is no manager or no value, they work like `pass_env`."},
		{"port", daemons, set(&s.Port, asPort), `"auto"`, "", "A port that the program binds: a number, `\"auto\"`, or a range to pick from. See [Ports and sockets](#ports-and-sockets)."},
		{"sockets", daemons, set(&s.Sockets, asSockets), `{ http = "127.0.0.1:8080" }`, "", "Named addresses that toolctl listens on for the program. They stay open during a restart."},
		{"autostart", daemons, oneOf(&s.Autostart, toolctl.AutostartSocket, toolctl.AutostartLogin, toolctl.AutostartNever), "", "`\"socket\"` with sockets, else `\"login\"`", "When an installed daemon starts: at the first connection, at install and at each login, or only on request."},
		{"activation", daemons, oneOf(&s.Activation, toolctl.ActivationFDs, toolctl.ActivationProxy), "", "`\"fds\"`", "Whether the program gets its sockets as descriptors, or connections are forwarded to it."},
		{"ready", daemons, ready(&s.Ready), "", "`\"port\"` with a port, else `\"started\"`", "How toolctl knows that the daemon is ready: one of these words, or one probe. See [Readiness and health](#readiness-and-health)."},
		{"ready.http", daemons, probe(&s.Ready, asRequestPath), `"/health"`, "", "A GET of this path must give a status of 2xx or 3xx."},
		{"ready.socket", daemons, probe(&s.Ready, asLocation), `"./api.sock"`, "", "This Unix socket must accept a connection."},
		{"ready.log", daemons, probe(&s.Ready, asWord), `"listening on"`, "", "A line of output must match this regular expression (RE2)."},
		{"ready.command", daemons, probe(&s.Ready, asCommand), `["pg_isready"]`, "", "This command must exit with status 0."},
		{"health", daemons, health(&s.Health), `{ http = "/health", every = "5s" }`, "", "A recurring probe: one of `http`, `socket`, `command` and `port`."},
		{"health.http", daemons, probe(&s.Health.Probe, asRequestPath), `"/health"`, "", "A GET of this path must give a status of 2xx or 3xx."},
		{"health.socket", daemons, probe(&s.Health.Probe, asLocation), `"./api.sock"`, "", "This Unix socket must accept a connection."},
		{"health.command", daemons, probe(&s.Health.Probe, asCommand), `["pg_isready"]`, "", "This command must exit with status 0."},
		{"health.port", daemons, probe(&s.Health.Probe, asBoolean), "true", "", "The daemon's port must accept a connection."},
		{"health.every", daemons, set(&s.Health.Every, asDuration), `"30s"`, "`\"5s\"`", "The time between probes."},
		{"health.timeout", daemons, set(&s.Health.Timeout, asDuration), `"2s"`, "`every`, and at least a second", "The time that one probe may take."},
		{"health.failures", daemons, set(&s.Health.Failures, asCount), "3", "`3`", "The number of failures in a row that leads to a restart."},
		{"watchdog", daemons, set(&s.Watchdog, asDuration), `"30s"`, "", "The time within which the program must send `WATCHDOG=1` again."},
		{"restart", daemons, oneOf(&s.Restart, toolctl.RestartOnFailure, toolctl.RestartAlways, toolctl.RestartNever), "", "`\"on-failure\"`", "Which exits are followed by a restart. See [Crashes](lifecycle.md#crashes)."},
		{"retries", daemons, set(&s.Retries, asRetries), `"forever"`, "`\"forever\"` with `restart = \"always\"` or when installed, else `6`", "The number of failures in a row that are retried. See [Crashes](lifecycle.md#crashes)."},
		{"idle", daemons, set(&s.Idle, asDurationOrNever), `"10m"`, "`\"never\"`", "End the program after this long with no connection. Needs `activation = \"proxy\"` or `native`."},
		{"on_stale", daemons, oneOf(&s.OnStale, toolctl.StaleRestart, toolctl.StaleAtOnce, toolctl.StaleWhenIdle, toolctl.StaleReport), "", "`\"restart\"`", "When a stale daemon is restarted. See [Staleness](staleness.md#what-happens-to-a-stale-daemon)."},
		{"overlap", daemons, set(&s.Overlap, asBoolean), "true", "`false`", "A restart starts the new program first, and stops the old one only once the new one is ready. See [Upgrades without downtime](overlap.md)."},
		{"watch", both, set(&s.Watch, asPaths), `["config.yaml", "src/**/*.py"]`, "", "Files, directories and globs whose changes make a daemon [stale](staleness.md#watched-files) or a task due."},
		{"ignore", both, set(&s.Ignore, asPaths), `["**/*.log", "plugins"]`, "", "Files, directories and globs [left out](staleness.md#ignoring-files) of `watch`, and of the imports and libraries that toolctl finds."},
		{"key", daemons, staleKey(&s.Key), "", "`\"closure\"`", "Which files of a Nix package count for staleness. See [Programs in the Nix store](staleness.md#programs-in-the-nix-store)."},
		{"key.value", daemons, set(&s.Key.Value, asWord), `"v1"`, "", "Text that is [compared instead of the program's contents](staleness.md#supplying-a-key), such as a hash from the build."},
		{"needs", both, set(&s.Needs, asNeeds), `["db"]`, "", "Daemons that must be ready first, tasks that must be done, and groups of them. See [Needs](#needs)."},
		{"exports", daemons, set(&s.Exports, asEnv), `{ DATABASE_URL = "postgres://127.0.0.1:{port}/postgres" }`, "", "Variables for the daemons and tasks that need this daemon, and for `toolctl exec` and `toolctl env`."},
		{"creates", tasks, set(&task.Creates, asLocation), `"pgdata/PG_VERSION"`, "", "A path that the task creates. The task is due while the path is missing. See [Tasks](#tasks)."},
		{"timeout", tasks, set(&task.Timeout, asDuration), `"10m"`, "", "A run that takes longer is stopped, and counts as failed."},
		{"schedule", tasks, set(&task.Schedule, asWord), `"30 2 * * *"`, "", "When the task runs: five cron fields, a name such as `\"@daily\"`, or `\"every 15m\"`. See [Schedules](schedules.md)."},
		{"start_timeout", daemons, set(&s.StartTimeout, asDuration), `"2m"`, "`\"30s\"`", "How long a start waits for readiness."},
		{"stop_timeout", daemons, set(&s.StopTimeout, asDuration), `"30s"`, "`\"10s\"`", "The time between `stop_signal` and `SIGKILL`."},
		{"stop_signal", daemons, set(&s.StopSignal, asSignal), `"INT"`, "`\"TERM\"`", "Asks the program to end."},
		{"stop_mode", daemons, oneOf(&s.StopMode, toolctl.StopGroup, toolctl.StopMain), "", "`\"group\"`", "Whether `stop_signal` goes to all the program's processes, or first to the main one alone. See [Stopping](lifecycle.md#stopping)."},
		{"reload_signal", daemons, set(&s.ReloadSignal, asSignal), `"USR1"`, "`\"HUP\"`", "Sent by `toolctl reload`. A program that does not handle it dies, which counts as a crash."},
		{"limits", both, table, `{ memory = "512MiB", cpu = 0.5 }`, "", "Limits on the program's resources. toolctl warns if the backend cannot enforce one."},
		{"limits.memory", both, set(&s.Limits.Memory, asSize), `"512MiB"`, "", "The maximum memory."},
		{"limits.cpu", both, set(&s.Limits.CPU, asCores), `"50%"`, "", "Cores, such as `0.5`, or a percentage of one core."},
		{"limits.open_files", both, set(&s.Limits.OpenFiles, asLimit), "4096", "", "The maximum number of open descriptors."},
		{"log", both, table, `{ max_size = "10MB", keep = 3 }`, "", "Limits on the log file."},
		{"log.max_size", both, set(&s.Log.MaxSize, asSize), `"50MB"`, "`\"10MB\"`", "The size at which the file is rotated."},
		{"log.keep", both, set(&s.Log.Keep, asKeep), "3", "`3`", "The number of rotated files to keep, from 0 to 100."},
		{"native", daemons, set(&s.Native, asBoolean), "true", "`false`", "The program is built on the `daemon` package and runs without a keeper."},
		{"systemd", both, table, `{ Service = { Nice = 5 } }`, "", "Extra unit directives, by section. See [Manager settings](#manager-settings)."},
		{"systemd.Unit", both, section(s), `{ After = "network.target" }`, "", "Directives for the `[Unit]` section."},
		{"systemd.Service", both, section(s), `{ Nice = 5 }`, "", "Directives for the `[Service]` section."},
		{"systemd.Socket", both, section(s), `{ Backlog = 128 }`, "", "Directives for the `[Socket]` section."},
		{"systemd.Timer", tasks, section(s), `{ RandomizedDelaySec = "10m" }`, "", "Directives for the `[Timer]` section of a task with a schedule."},
		{"systemd.Install", both, section(s), `{ WantedBy = "graphical-session.target" }`, "", "`WantedBy` and `RequiredBy`."},
		{"launchd", both, set(&s.Launchd, asPlist), `{ ProcessType = "Background" }`, "", "Extra plist keys."},
	}
}
