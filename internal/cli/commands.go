package cli

import (
	"github.com/urfave/cli/v2"

	"github.com/toolctl-dev/toolctl/internal/client/timer"
	"github.com/toolctl-dev/toolctl/internal/state/instance"
)

// commands describes every command, in the order of the help. ArgsUsage has one
// form a line, and the first also says which arguments are accepted. Description
// has one paragraph a line. UsageText holds the examples.
func (in *invocation) commands() []*cli.Command {
	const (
		running, inspecting, installing, setup = "Run daemons", "Inspect them", "Install them", "Set up and clean up"
		withoutName                            = " Without a name it means the default group, or else all daemons and scheduled tasks."
	)
	v := &in.flags
	backend := option(&v.backend, "backend", "NAME", "Use detached, systemd or launchd, or fail.", "detached", "systemd", "launchd")
	json := toggle(&v.json, "json", "Print JSON.")
	statuses := toggle(&v.json, "json", "Print the resulting statuses as JSON.")
	all := toggle(&v.all, "all a", "Cover every project.")
	system := toggle(&v.system, "system", "Use the machine's init system, not the user's manager.")
	user := option(&v.user, "user", "NAME", "With --system, the account that the daemon runs as.")
	return []*cli.Command{{
		Name: "start", Aliases: []string{"ensure"}, ArgsUsage: "[NAME...]\nNAME [--port P] [--ready R] -- CMD...", Category: running,
		Usage: "Start daemons, and wait until they are ready",
		Description: "Starts each daemon that is not running, after those that it needs, and returns once all are ready. A running daemon is left as it is; if it is stale, its on_stale setting decides." + withoutName + "\n" +
			"A task runs if it is due, and start waits for it. If it fails, what needs it is not started, and what is running is left alone.\n" +
			"With a command there is no manifest: the daemon is a user daemon that runs in the current directory, and later commands know it by name.",
		UsageText: example("toolctl start", "Start all that the nearest manifest declares.") +
			example("toolctl start api --lazy", "Hold its sockets, and start it at the first connection.") +
			example("toolctl start docs --port auto -- python3 -m http.server -b 127.0.0.1 {port}", "Run a program without a manifest, on a free port."),
		Flags: []cli.Flag{
			toggle(&v.lazy, "lazy", "Only listen on its sockets; the first connection starts it."), backend, statuses,
			option(&v.port, "port", "P", "With a command: a number, auto, or a range such as 20000-20999. It becomes {port} and $PORT."),
			option(&v.ready, "ready", "R", "With a command: notify, port, started, http:/PATH, socket:PATH, log:REGEXP or command:SCRIPT."),
		},
		Action: in.action(in.start, finishOnInterrupt),
	}, {
		Name: "up", ArgsUsage: "[NAME...]", Category: running, Usage: "Start daemons and follow their output until Ctrl-C",
		Description: "Starts the daemons and what they need, and shows their output and each change of state after their names. It ends when all have stopped, and exits with 1 if one has failed or cannot start." + withoutName + "\n" +
			"However it ends, by an interrupt, a closed terminal or even SIGKILL, it stops what it started. It leaves a daemon that was already running, or that someone else has stopped and started since. A slow reader never slows the daemons; it misses only lines that the log has rotated away.",
		UsageText: example("toolctl up", "Run the project while you work on it.") + example("toolctl start db && toolctl up", "The same, and keep the database running afterwards."),
		Flags:     []cli.Flag{toggle(&v.watch, "watch", `Restart a daemon as soon as it is stale, as on_stale = "at-once" does, and keep going after a failure.`), backend},
		Action:    in.action(in.up, cancelOnInterrupt),
	}, {
		Name: "stop", Aliases: []string{"down"}, ArgsUsage: "[NAME...]", Category: running, Usage: "Stop daemons and close their sockets",
		Description: "Stops each daemon before those that it needs, and returns once its processes are gone. Stopping twice is fine. A task that is running is ended, and counts as failed. It also stops a daemon whose manifest is broken or no longer declares it." + withoutName,
		UsageText:   example("toolctl stop web", "Stop one daemon.") + example("toolctl stop --all --kill", "Leave nothing running, in any project."),
		Flags: []cli.Flag{
			toggle(&v.all, "all a", "Stop the daemons of every project. New starts wait meanwhile."),
			toggle(&v.kill, "kill", "Also end the workers that a daemon would leave running."),
		},
		Action: in.action(in.stop, finishOnInterrupt),
	}, {
		Name: "restart", ArgsUsage: "[NAME...]", Category: running, Usage: "Replace daemons, while their sockets stay open",
		Description: "Replaces each daemon, or starts it, and captures PATH and pass_env again. What it needs is started, not restarted. A daemon whose replacement cannot launch is left running. A task that is named runs, due or not." + withoutName,
		UsageText:   example("toolctl restart web", "Replace one daemon.") + example("toolctl restart --all --if-stale", "After an upgrade, replace only those that have changed."),
		Flags: []cli.Flag{
			toggle(&v.all, "all a", "Restart the running daemons of every project."),
			toggle(&v.ifStale, "if-stale", "Restart only what is stale, as its on_stale allows, and start nothing."), backend, statuses,
		},
		Action: in.action(in.restart, finishOnInterrupt),
	}, {
		Name: "reload", ArgsUsage: "NAME...", Category: running, Usage: "Tell a daemon to reload",
		Description: "Sends a running daemon its reload_signal, which is HUP unless the manifest says otherwise. It waits for a native daemon, and for a program that answers with RELOADING=1.",
		UsageText:   example("toolctl reload api", "Have it read its configuration again."),
		Action:      in.action(in.reload, finishOnInterrupt),
	}, {
		Name: "run", ArgsUsage: "NAME", Category: running, Usage: "Run a daemon or a task in the foreground",
		Description: "Starts what the daemon needs, and runs it with its output on stdout until it is stopped or interrupted. This is what units run. If the daemon is already running, it says so and exits with 0. A task runs whether it is due or not, after a run that is under way, and run exits with its status.\n" +
			"On a terminal the program also gets the input, so a debugger works. Its output is still a pipe, it has no /dev/tty, and Ctrl-Z is ignored.",
		UsageText: example("toolctl run web", "Watch it start; Ctrl-C stops it.") + example("toolctl run migrate", "Run a task now."),
		Action:    in.action(in.run, defaultSignals),
	}, {
		Name: "exec", ArgsUsage: "[NAME...] -- CMD...\n--as NAME -- CMD...", Category: running, Usage: "Start daemons, and run a command with their exports",
		Description: "Starts the daemons, and then becomes CMD, in the current directory and with the caller's environment plus their exports. The daemons keep running afterwards." + withoutName + "\n" +
			"No shell reads CMD, so a variable in it needs sh -c. The exit status is that of CMD, 127 if it is not found, or 126 if it cannot be run.",
		UsageText: example(`toolctl exec db -- sh -c 'psql "$DATABASE_URL"'`, "Reach this checkout's database.") +
			example("toolctl exec --as api -- go test ./...", "Run tests with the variables that api gets."),
		Flags:  []cli.Flag{option(&v.as, "as", "NAME", "Start only what NAME needs, and add the variables that NAME would get: its env_file, its needs' exports, its env, and PORT once that is known."), backend},
		Action: in.action(in.exec, finishOnInterrupt),
	}, {
		Name: "stdio", ArgsUsage: "NAME", Category: running, Usage: "Relay stdin and stdout to a daemon's socket",
		Description: "Starts the daemon if it is not running, and relays until it closes the connection. Stdout gets nothing but the daemon's bytes.",
		UsageText:   example("ssh host toolctl stdio lsp", "Reach a daemon on another machine."),
		Flags:       []cli.Flag{option(&v.socket, "socket", "S", "The socket's name, if the daemon has several.")},
		Action:      in.action(in.stdio, cancelOnInterrupt),
	}, {
		Name: "spawn", ArgsUsage: "-- CMD...", Category: running, Usage: "Run one process that outlives its caller",
		Description: "Starts a process that outlives the caller, and the caller's service too, and prints its pid. It gets the caller's directory and environment, and no input. It is not a daemon: it has no name, and nothing restarts it.",
		UsageText:   example("toolctl spawn --log build.log -- make world", "Let a build continue after this shell has exited."),
		Flags:       []cli.Flag{option(&v.log, "log", "FILE", "Append its output to FILE. The default discards it."), backend},
		Action:      in.action(in.spawn, finishOnInterrupt),
	}, {
		Name: "status", Aliases: []string{"ps", "ls", "list"}, ArgsUsage: "[NAME...]", Category: inspecting, Usage: "Show the state of daemons",
		Description: "Without a name it shows this project's daemons and the user's. It starts nothing. With names it exits with 3 if one is neither ready nor listening, or is a task that is not done.\n" +
			`On a terminal, empty columns are left out. In a pipe each daemon is one line, with "-" for an empty field.`,
		UsageText: example("toolctl status --all", "Show every project's daemons.") + example("toolctl status web --json | jq '.[0].port'", "Find the port that was picked."),
		Flags: []cli.Flag{
			all, json, toggle(&v.usage, "usage", "Add memory and processor time, summed over all of a daemon's processes."),
			toggle(&v.watch, "watch", "Keep printing each change of state; with --json, as one array a line."),
		},
		Action: in.action(in.status, cancelOnInterrupt),
	}, {
		Name: "logs", ArgsUsage: "[NAME...]", Category: inspecting, Usage: "Show daemons' output",
		Description: "Shows the end of the log, whether it is a file or the journal. With several daemons each line starts with a name, and followed lines interleave as they arrive. A pipe gets the bytes as they are; a terminal gets no control sequence but colours." + withoutName,
		UsageText:   example("toolctl logs web -n 20", "Show the last 20 lines.") + example("toolctl logs -f web api", "Follow two daemons."),
		Flags:       []cli.Flag{toggle(&v.follow, "follow f", "Keep printing new lines."), option(&v.lines, "lines n tail", "N", "Show the last N lines, or all. The default is 200.")},
		Action:      in.action(in.logs, cancelOnInterrupt),
	}, {
		Name: "env", ArgsUsage: "[NAME...]", Category: inspecting, Usage: "Print daemons' exports for a shell",
		Description: "Prints the exports as quoted assignments for a POSIX shell, and starts nothing. A variable whose port has not been picked yet is left out; env then names the daemon, and exits with 1." + withoutName,
		UsageText:   example(`eval "$(toolctl env)"`, "Set them in this shell, or in direnv's .envrc."),
		Flags:       []cli.Flag{toggle(&v.json, "json", "Print one JSON object, from name to value.")},
		Action:      in.action(in.env, defaultSignals),
	}, {
		Name: "history", ArgsUsage: "NAME", Category: inspecting, Usage: "Show a daemon's starts, exits and restarts",
		Description: "Shows each change of state with its reason, oldest first. For a group, each line also has a name.",
		UsageText:   example("toolctl history web -n 10", "See why it was last restarted."),
		Flags:       []cli.Flag{json, option(&v.lines, "lines n tail", "N", "Show only the last N events.")},
		Action:      in.action(in.history, defaultSignals),
	}, {
		Name: "stale", ArgsUsage: "[NAME...]", Category: inspecting, Usage: "Show what a restart would change",
		Description: "Compares each running daemon with what a launch would use now, part by part, and lists what its key covers and what it does not. It changes nothing. For a task it says why it is due, and it names each needed task that is due. With names it exits with 3 if one is stale or due.",
		UsageText:   example("toolctl stale web", "See what has changed since it was launched."),
		Flags:       []cli.Flag{all, json},
		Action:      in.action(in.stale, defaultSignals),
	}, {
		Name: "install", ArgsUsage: "[NAME...]", Category: installing, Usage: "Make daemons systemd units or launchd agents",
		Description: "Writes and enables the files for each daemon and those that it needs, then starts it or listens on its sockets, as its autostart says. A second run changes only what differs. If it fails, the earlier install is restored." + withoutName,
		UsageText:   example("toolctl install api --dry-run", "See what would be written.") + example("sudo toolctl install api --system --user www", "Start it at boot, as another account."),
		Flags:       []cli.Flag{toggle(&v.dryRun, "dry-run", "Show the paths and their contents, and change nothing."), backend, system, user},
		Action:      in.action(in.install, finishOnInterrupt),
	}, {
		Name: "uninstall", ArgsUsage: "[NAME...]", Category: installing, Usage: "Stop installed daemons and remove their units",
		Description: "Logs and data stay. A daemon that is not installed is left alone." + withoutName,
		UsageText:   example("toolctl uninstall api", "Undo an install."),
		Flags:       []cli.Flag{system},
		Action:      in.action(in.uninstall, finishOnInterrupt),
	}, {
		Name: "render", ArgsUsage: "[NAME...] [--target systemd|launchd] [--out DIR]", Category: installing, Usage: "Print the files that an install would write",
		Description: "Works on any system, and needs neither the manager nor the program. Several files on stdout each follow a line with their name.",
		UsageText:   example("toolctl render api --target launchd --out build", "Write the plist, even on Linux."),
		Flags: []cli.Flag{
			option(&v.target, "target", "NAME", "systemd or launchd; with --system also sysv, openrc or upstart. The default is this system's.", "systemd", "launchd", "sysv", "openrc", "upstart"),
			option(&v.out, "out", "DIR", "Write the files into DIR, and print their paths."), system, user,
		},
		Action: in.action(in.render, defaultSignals),
	}, {
		Name: "init", ArgsUsage: "[FILE]", Category: setup, Usage: "Write a first manifest",
		Description: "Writes a commented toolctl.toml in the current directory, from the Procfile that FILE names, or else from Procfile.dev or Procfile if there is one. It never overwrites a file.",
		UsageText:   example("toolctl init && toolctl start", "Get a first daemon running."),
		Action:      in.action(in.initManifest, defaultSignals),
	}, {
		Name: "check", ArgsUsage: "[NAME...]", Category: setup, Usage: "Validate a manifest",
		Description: "Reads the manifest, looks for each daemon's program, directory and env files, and renders its files for this system's manager. It warns of a watch entry that matches no file, of a probe whose program is missing, and of systemd directives that systemd-analyze rejects, if that is installed. It changes nothing, and a warning leaves the exit status at 0.",
		UsageText:   example("toolctl check --config deploy/toolctl.toml", "Validate a file elsewhere."),
		Action:      in.action(in.check, defaultSignals),
	}, {
		Name: "doctor", Category: setup, Usage: "Examine this machine and its daemons",
		Description: "Checks the service manager, the backend that a start would use, directories, socket paths, unfinished starts, units and staleness. Each finding comes with the command that fixes it. It changes nothing, and exits with 1 if it finds a problem, but not for a warning.",
		UsageText:   example("toolctl doctor", "Find out why something does not work."),
		Flags:       []cli.Flag{json, backend},
		Action:      in.action(in.doctor, defaultSignals),
	}, {
		Name: "prune", Category: setup, Usage: "Remove the state of stopped daemons and deleted projects",
		Description: "Removes the records, logs and history of each stopped daemon that is not installed, and keeps its data; an ad hoc daemon is forgotten. A daemon whose project was deleted is uninstalled, and its data is removed too.",
		UsageText:   example("toolctl prune", "Clean up after deleting some checkouts."),
		Action:      in.action(in.prune, finishOnInterrupt),
	}, {
		Name: "key", ArgsUsage: "PATH\n--go PACKAGE", Category: setup, Usage: "Print the key of a program or a Go package",
		Description: "A program's key covers its contents, or in the Nix store its closure. A Go package's covers its import closure: sources, embedded files, module versions and toolchain.",
		UsageText: example("toolctl key ./bin/api", "See whether two builds differ.") +
			example(`go build -ldflags "-X main.key=$(toolctl key --go ./daemon)"`, "Build in a key that edits to client code do not change."),
		Flags:  []cli.Flag{toggle(&v.goPackage, "go", "The argument is a Go package."), toggle(&v.entry, "entry", `Compute it as key = "entry" does.`)},
		Action: in.action(in.key, defaultSignals),
	}, {
		Name: "completion", ArgsUsage: "bash|zsh|fish", Category: setup, Usage: "Print a shell's completion script",
		Description: "It completes commands, flags and the names of daemons. Packages install it already.",
		UsageText: example("source <(toolctl completion bash)", "In ~/.bashrc; with zsh, in ~/.zshrc after compinit.") +
			example("toolctl completion fish > ~/.config/fish/completions/toolctl.fish", "Once, for fish."),
		Action: in.action(in.completion, defaultSignals),
	}, {
		Name: "help", ArgsUsage: "[COMMAND]\nmanifest", Category: setup, Usage: "Show a command's flags and examples",
		Description: `Without a command it lists them all. "manifest" lists the keys of toolctl.toml.`,
		UsageText:   example("toolctl help start", `The same as "toolctl start --help".`),
		Action:      in.action(in.help, defaultSignals),
	}, {
		Name: "complete", ArgsUsage: "-- WORD...", Hidden: true, Usage: "List the completions of the last word",
		Description: "The completion scripts call it.", Action: in.action(in.complete, defaultSignals),
	}, {
		Name: instance.WatcherCommand, ArgsUsage: "DIR", Hidden: true, Usage: "Restart a daemon when its files change",
		Description: "It runs beside each daemon with on_stale = \"at-once\".",
		Flags:       []cli.Flag{toggle(&v.spawn, "spawn", "Start it in the background, unless one runs.")}, Action: in.action(in.watchFiles, defaultSignals),
	}, {
		Name: "up-guard", Hidden: true, Usage: "Stop what up has started",
		Description: "The up command runs it, and it acts when its input ends.", Action: in.action(in.upGuard, defaultSignals),
	}, {
		Name: timer.Command, ArgsUsage: "NAME", Hidden: true, Usage: "Run a scheduled task if a slot is due",
		Description: "A task's timer starts it.", Action: in.action(in.wake, defaultSignals),
		Flags: []cli.Flag{
			toggle(&v.resident, "resident", "Stay, and be the timer."),
			toggle(&v.armSystem, "arm-system", "Only count slots from now, for a system service."),
		},
	}, {
		Name: "manual", ArgsUsage: "man|markdown", Hidden: true, Usage: "Print the manual",
		Description: "Prints the man page, or docs/commands.md.", Action: in.action(in.manual, defaultSignals),
	}, {
		Name: "version", Hidden: true, Usage: "Print the version",
		Description: `The same as "toolctl --version".`, Action: in.action(in.printVersion, defaultSignals),
	}}
}

func example(line, does string) string { return "# " + does + "\n" + line + "\n" }
