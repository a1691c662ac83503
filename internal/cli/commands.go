package cli

import (
	"context"
	"slices"
)

// command describes one command.
type command struct {
	name, alias string
	usage       []string // each form of its arguments
	summary     string
	about       string // paragraphs, one a line
	examples    []example
	hidden      bool

	flags        func(*flagValues) []flag
	min, max     int      // arguments
	operand      operand  // what they are
	choices      []string // or which they can be
	takesProgram bool     // after "--"

	signals signalPolicy
	run     func(*invocation, context.Context) error
}

// many is the max of a command that takes any number of arguments.
const many = -1

type example struct{ line, does string }

type operand int

const (
	noOperand operand = iota
	daemonNames
	commandName
	fileName
)

// group is a heading of the help.
type group struct {
	title    string
	commands func() []command
}

func groups() []group {
	return []group{{"Run daemons", runCommands}, {"Look at them", lookCommands}, {"Install them", installCommands}, {"Set up and tidy", setupCommands}}
}

func findCommand(name string) (command, error) {
	var names []string
	for _, g := range groups() {
		commands := g.commands()
		if i := slices.IndexFunc(commands, func(c command) bool { return c.name == name || c.alias == name && name != "" }); i >= 0 {
			return commands[i], nil
		}
		for _, c := range commands {
			if !c.hidden {
				names = append(names, c.name)
			}
		}
	}
	problem := unknown("command", name, names, `"toolctl help" lists them`)
	switch name { // what other tools call them
	case "ls", "list", "ps":
		problem.hint = `did you mean "status"?`
	case "up":
		problem.hint = `did you mean "start"?`
	case "down", "kill":
		problem.hint = `did you mean "stop"?`
	}
	return command{}, problem
}

// topLevel is what runs without a command.
func topLevel() command {
	return command{
		flags: func(v *flagValues) []flag {
			return []flag{{name: "version", on: &v.version, usage: "Print the version."}}
		},
		run: func(in *invocation, ctx context.Context) error {
			if in.flags.version {
				return in.printVersion(ctx)
			}
			in.writeErr(overview(in.stderr()))
			return exitUsage
		},
	}
}

func runCommands() []command {
	return []command{{
		name: "start", alias: "ensure", usage: []string{"[NAME...]", "NAME [--port P] [--ready R] -- CMD..."},
		summary: "Start daemons, or adopt them, and wait until they are ready",
		about: "Starts each daemon that does not run, after those that it needs, and returns once all are ready. One that runs is adopted, or if it is stale is treated as its on_stale says. Without a name it means the nearest manifest's daemons.\n" +
			"With a command there is no manifest: the daemon is a user daemon that runs in the current directory, and later commands know it by name.",
		examples: []example{
			{"toolctl start", "Start all that the nearest manifest declares."},
			{"toolctl start api --lazy", "Hold its sockets, and start it at the first connection."},
			{"toolctl start docs --port auto -- python3 -m http.server -b 127.0.0.1 {port}", "Run a program without a manifest, on a free port."},
		},
		flags: func(v *flagValues) []flag {
			return []flag{
				{name: "lazy", on: &v.lazy, usage: "Only arm the sockets."},
				v.backendFlag(),
				{name: "port", value: "P", to: &v.port, usage: "With a command: a number, auto, or a range such as 20000-20999. It becomes {port} and $PORT."},
				{name: "ready", value: "R", to: &v.ready, usage: "With a command: notify, port, started, http:/PATH, socket:PATH, log:REGEXP or command:SCRIPT."},
			}
		},
		max: many, operand: daemonNames, takesProgram: true, signals: seeThrough, run: (*invocation).start,
	}, {
		name: "stop", usage: []string{"[NAME...]"},
		summary:  "Stop daemons and close their sockets",
		about:    "Stops each daemon before those that it needs, and returns once its processes are gone. Stopping twice is fine. It also reaches a daemon whose manifest is broken or no longer declares it. Without a name it means the nearest manifest's daemons.",
		examples: []example{{"toolctl stop web", "Stop one daemon."}, {"toolctl stop --all --kill", "Leave nothing running, in any project."}},
		flags: func(v *flagValues) []flag {
			return []flag{
				{name: "all", on: &v.all, usage: "Stop the daemons of every project. New starts wait meanwhile."},
				{name: "kill", on: &v.kill, usage: "Also end the workers that a daemon would leave running."},
			}
		},
		max: many, operand: daemonNames, signals: seeThrough, run: (*invocation).stop,
	}, {
		name: "restart", usage: []string{"[NAME...]"},
		summary:  "Replace daemons, while their sockets stay open",
		about:    "Replaces each daemon, or starts it, and captures PATH and pass_env anew. What it needs is started, not restarted. A daemon whose replacement cannot launch is left running. Without a name it means the nearest manifest's daemons.",
		examples: []example{{"toolctl restart web", "Replace one daemon."}, {"toolctl restart --all --if-stale", "After an upgrade, replace only those that gain from it."}},
		flags: func(v *flagValues) []flag {
			return []flag{
				{name: "all", on: &v.all, usage: "Restart the running daemons of every project."},
				{name: "if-stale", on: &v.ifStale, usage: "Restart only what is stale, as its on_stale allows, and start nothing."},
				v.backendFlag(),
			}
		},
		max: many, operand: daemonNames, signals: seeThrough, run: (*invocation).restart,
	}, {
		name: "reload", usage: []string{"NAME..."},
		summary:  "Tell a daemon to reload",
		about:    "Sends a running daemon its reload_signal, which is HUP unless the manifest says otherwise.",
		examples: []example{{"toolctl reload api", "Have it read its configuration again."}},
		min:      1, max: many, operand: daemonNames, signals: seeThrough, run: (*invocation).reload,
	}, {
		name: "run", usage: []string{"NAME"},
		summary:  "Run a daemon in the foreground",
		about:    "Starts what the daemon needs, and runs it with its output on stdout until it is stopped or interrupted. This is what units run. If the daemon runs already, it says so and exits with 0.",
		examples: []example{{"toolctl run web", "Watch it start; Ctrl-C stops it."}},
		min:      1, max: 1, operand: daemonNames, run: (*invocation).run,
	}, {
		name: "stdio", usage: []string{"NAME"},
		summary:  "Relay stdin and stdout to a daemon's socket",
		about:    "Starts the daemon if need be, and relays until it closes the connection. Stdout gets nothing but the daemon's bytes.",
		examples: []example{{"ssh host toolctl stdio lsp", "Reach a daemon on another machine."}},
		flags: func(v *flagValues) []flag {
			return []flag{{name: "socket", value: "S", to: &v.socket, usage: "The socket's name, if the daemon has several."}}
		},
		min: 1, max: 1, operand: daemonNames, signals: cancelling, run: (*invocation).stdio,
	}, {
		name: "spawn", usage: []string{"-- CMD..."},
		summary:  "Run one process that outlives its caller",
		about:    "Prints the pid of a process that outlives the caller, and the caller's service too. It gets the caller's directory and environment, and no input. It is no daemon: it has no name, and nothing restarts it.",
		examples: []example{{"toolctl spawn --log build.log -- make world", "Let a build go on after this shell has gone."}},
		flags: func(v *flagValues) []flag {
			return []flag{{name: "log", value: "FILE", to: &v.log, usage: "Append its output to FILE. The default discards it."}, v.backendFlag()}
		},
		max: many, takesProgram: true, signals: seeThrough, run: (*invocation).spawn,
	}}
}

func lookCommands() []command {
	return []command{{
		name: "status", usage: []string{"[NAME...]"},
		summary: "Show the state of daemons",
		about: "Without a name it shows this project's daemons and the user's. It starts nothing. With names it exits with 3 if one is neither ready nor listening.\n" +
			`A terminal gets only the columns that hold something. In a pipe each daemon is one line, with "-" for an empty field.`,
		examples: []example{{"toolctl status --all", "Show every project's daemons."}, {"toolctl status web --json | jq '.[0].port'", "Find the port that was picked."}},
		flags: func(v *flagValues) []flag {
			return []flag{
				{name: "all", on: &v.all, usage: "Cover every project."},
				v.jsonFlag(),
				{name: "watch", on: &v.watch, usage: "Go on to print each change of state; with --json, as one array a line."},
			}
		},
		max: many, operand: daemonNames, signals: cancelling, run: (*invocation).status,
	}, {
		name: "logs", usage: []string{"[NAME...]"},
		summary:  "Show daemons' output",
		about:    "Shows the end of the log, from the file or the journal alike. With several daemons each line starts with a name, and followed lines interleave as they arrive. A pipe gets the bytes as they are; a terminal gets no control sequence but colours. Without a name it means the nearest manifest's daemons.",
		examples: []example{{"toolctl logs web -n 20", "Show the last 20 lines."}, {"toolctl logs -f web api", "Follow two daemons."}},
		flags: func(v *flagValues) []flag {
			return []flag{
				{name: "follow", short: "f", on: &v.follow, usage: "Go on to print new lines."},
				{name: "lines", short: "n", value: "N", to: &v.lines, usage: "Show the last N lines, or all. The default is 200."},
			}
		},
		max: many, operand: daemonNames, signals: cancelling, run: (*invocation).logs,
	}, {
		name: "history", usage: []string{"NAME"},
		summary:  "Show a daemon's starts, exits and restarts",
		about:    "Shows each change of state with its reason, oldest first.",
		examples: []example{{"toolctl history web -n 10", "See why it was last restarted."}},
		flags: func(v *flagValues) []flag {
			return []flag{v.jsonFlag(), {name: "lines", short: "n", value: "N", to: &v.lines, usage: "Show only the last N events."}}
		},
		min: 1, max: 1, operand: daemonNames, run: (*invocation).history,
	}, {
		name: "stale", usage: []string{"[NAME...]"},
		summary:  "Say what a restart would gain",
		about:    "Compares each running daemon with what a launch would use now, part by part, and lists what its key covers. It changes nothing. With names it exits with 3 if one is stale.",
		examples: []example{{"toolctl stale web", "See what has changed since it was launched."}},
		flags: func(v *flagValues) []flag {
			return []flag{{name: "all", on: &v.all, usage: "Cover every project."}, v.jsonFlag()}
		},
		max: many, operand: daemonNames, run: (*invocation).stale,
	}}
}

func installCommands() []command {
	return []command{{
		name: "install", usage: []string{"[NAME...]"},
		summary: "Make daemons systemd units or launchd agents",
		about:   "Writes and enables the files for each daemon and those that it needs, then arms or starts it as its autostart says. Run again, it changes only what differs. If it fails, the earlier install is put back. Without a name it means the nearest manifest's daemons.",
		examples: []example{
			{"toolctl install api --dry-run", "See what would be written."},
			{"sudo toolctl install api --system --user www", "Start it at boot, as another account."},
		},
		flags: func(v *flagValues) []flag {
			return append([]flag{{name: "dry-run", on: &v.dryRun, usage: "Show the paths and their contents, and change nothing."}, v.backendFlag()}, v.systemFlags()...)
		},
		max: many, operand: daemonNames, signals: seeThrough, run: (*invocation).install,
	}, {
		name: "uninstall", usage: []string{"[NAME...]"},
		summary:  "Stop installed daemons and remove their units",
		about:    "Logs and data stay. A daemon that is not installed is left alone. Without a name it means the nearest manifest's daemons.",
		examples: []example{{"toolctl uninstall api", "Undo an install."}},
		flags:    func(v *flagValues) []flag { return v.systemFlags()[:1] },
		max:      many, operand: daemonNames, signals: seeThrough, run: (*invocation).uninstall,
	}, {
		name: "render", usage: []string{"[NAME...] [--target systemd|launchd] [--out DIR]"},
		summary:  "Print the files that an install would write",
		about:    "Works on any system, and needs neither the manager nor the program. Several files on stdout each follow a line with their name.",
		examples: []example{{"toolctl render api --target launchd --out build", "Write the plist, even on Linux."}},
		flags: func(v *flagValues) []flag {
			return append([]flag{
				{name: "target", value: "NAME", to: &v.target, choices: []string{"systemd", "launchd", "sysv", "openrc", "upstart"},
					usage: "systemd or launchd; with --system also sysv, openrc or upstart. The default is this system's."},
				{name: "out", value: "DIR", to: &v.out, usage: "Write the files into DIR, and print their paths."},
			}, v.systemFlags()...)
		},
		max: many, operand: daemonNames, run: (*invocation).render,
	}}
}

func setupCommands() []command {
	return []command{{
		name: "init", summary: "Write a first manifest",
		about:    "Writes a commented toolctl.toml in the current directory, from the Procfile if there is one. It never overwrites a file.",
		examples: []example{{"toolctl init && toolctl start", "Get a first daemon running."}},
		run:      (*invocation).initManifest,
	}, {
		name: "check", usage: []string{"[NAME...]"},
		summary:  "Validate a manifest",
		about:    "Reads the manifest, looks for each daemon's program, directory and env files, and renders its files for this system's manager. It warns of a watch entry that matches no file, of a probe whose program is missing, and of systemd directives that systemd-analyze, if it is installed, finds fault with. It changes nothing, and a warning leaves the exit status at 0.",
		examples: []example{{"toolctl check --config deploy/toolctl.toml", "Validate a file elsewhere."}},
		max:      many, operand: daemonNames, run: (*invocation).check,
	}, {
		name: "doctor", summary: "Examine this machine and its daemons",
		about:    "Looks at the service manager, the backend that a start would take, directories, socket paths, claims, units and staleness. Each finding comes with the command that mends it. It changes nothing, and exits with 1 if it finds a problem; a warning is none.",
		examples: []example{{"toolctl doctor", "Find out why something does not work."}},
		flags:    func(v *flagValues) []flag { return []flag{v.jsonFlag(), v.backendFlag()} },
		run:      (*invocation).doctor,
	}, {
		name: "prune", summary: "Clear what dead daemons and deleted projects left",
		about:    "A stopped daemon that is not installed loses its records, logs and history, and keeps its data; an ad hoc one is forgotten. One whose project was deleted is uninstalled, and loses its data too.",
		examples: []example{{"toolctl prune", "Tidy up after deleting some checkouts."}},
		signals:  seeThrough, run: (*invocation).prune,
	}, {
		name: "key", usage: []string{"PATH", "--go PACKAGE"},
		summary:  "Print the key of a program or a Go package",
		about:    "A program's key covers its contents, or in the Nix store its closure. A Go package's covers its import closure: sources, embedded files, module versions and toolchain.",
		examples: []example{{"toolctl key ./bin/api", "See whether two builds differ."}, {`go build -ldflags "-X main.key=$(toolctl key --go ./daemon)"`, "Bake in a key that edits to client code leave alone."}},
		flags: func(v *flagValues) []flag {
			return []flag{
				{name: "go", on: &v.goPackage, usage: "The argument is a Go package."},
				{name: "entry", on: &v.entry, usage: `Compute it as key = "entry" does.`},
			}
		},
		min: 1, max: 1, operand: fileName, run: (*invocation).key,
	}, {
		name: "completion", usage: []string{"bash|zsh|fish"},
		summary: "Print a shell's completion script",
		about:   "It completes commands, flags and the names of daemons. Packages install it already.",
		examples: []example{
			{"source <(toolctl completion bash)", "In ~/.bashrc; with zsh, in ~/.zshrc after compinit."},
			{"toolctl completion fish > ~/.config/fish/completions/toolctl.fish", "Once, for fish."},
		},
		min: 1, max: 1, choices: []string{"bash", "zsh", "fish"}, run: (*invocation).completion,
	}, {
		name: "complete", usage: []string{"-- WORD..."}, summary: "List what the last word may become", hidden: true,
		about: "The completion scripts call it.", takesProgram: true, run: (*invocation).complete,
	}, {
		name: "manual", usage: []string{"man|markdown"}, summary: "Print the manual", hidden: true,
		about: "Prints the man page, or docs/commands.md.",
		min:   1, max: 1, choices: []string{"man", "markdown"}, run: (*invocation).manual,
	}, {
		name: "version", summary: "Print the version", about: `The same as "toolctl --version".`, hidden: true,
		run: (*invocation).printVersion,
	}, {
		name: "help", usage: []string{"[COMMAND]"}, summary: "Show a command's flags and examples",
		about:    "Without a command it lists them all.",
		examples: []example{{"toolctl help start", `The same as "toolctl start --help".`}},
		max:      1, operand: commandName,
		run: func(in *invocation, _ context.Context) error { return in.showHelp(append(in.args, "")[0]) },
	}}
}
