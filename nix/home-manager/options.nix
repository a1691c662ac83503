# One option for each key of the manifest. What is null or empty is left out of
# the manifest, so toolctl's own default applies.
{ lib }:

let
  inherit (lib) mkOption types;
  inherit (types)
    attrsOf
    bool
    either
    enum
    listOf
    oneOf
    str
    ;
  inherit (import ./values.nix { inherit lib; }) patterns;

  option =
    type: default: description:
    mkOption { inherit type default description; };
  optional = type: option (types.nullOr type) null;
  list = type: option (listOf type) [ ];
  table = type: option (attrsOf type) { };
  group = options: types.submodule { inherit options; };

  matching = description: pattern: types.strMatching pattern // { inherit description; };
  duration = matching ''duration such as "500ms", "30s" or "1h30m"'' patterns.duration;
  size = either types.ints.positive (matching ''size such as "10MB" or "512MiB"'' patterns.size);
  signal = matching ''signal name such as "TERM"'' "[A-Z]+[12]?";
  # A relative path would be relative to the generated manifest.
  location = matching "string that starts with / or ~/" "~|~?/.*";
  path = either location types.path;
  text = either str types.path;
  command = either text (types.nonEmptyListOf text);
  address = either types.port (
    matching ''address such as "127.0.0.1:8080", "[::1]:8080" or "~/api.sock"'' "((localhost|[0-9.]+|[[][0-9A-Fa-f:]+]):)?[0-9]+|~?/.+"
  );

  probes = {
    http = optional str "A GET of this path must give a status of 2xx or 3xx.";
    socket = optional location "This Unix socket must accept a connection.";
    command = optional command "This command must exit with status 0.";
  };

  directives =
    section:
    table (oneOf [
      bool
      types.int
      text
      (listOf text)
    ]) "Directives for the `[${section}]` section. A list gives one line for each item.";
in
{
  command = mkOption {
    type = command;
    example = lib.literalExpression ''[ "''${pkgs.redis}/bin/redis-server" "--port" "{port}" ]'';
    description = ''
      The program, which must stay in the foreground. A list is the argv, with
      `{port}` expanded. Anything else is run by `/bin/sh -c`.
    '';
  };
  description = optional (matching "line of text" "[^[:cntrl:]]+") "Shown by the service manager.";
  dir = optional path "The working directory. By default your home.";
  native = option bool false "Whether the program is built on toolctl's `daemon` package and runs without a keeper.";

  env = table (oneOf [
    text
    types.int
    bool
  ]) "Variables, set on top of `env_file`. They are in the Nix store, for all users to read.";
  env_file = list location "Dotenv files, read in order at each launch. These are strings, so that secrets stay out of the store.";
  pass_env = list str "Variables to take from the service manager at the first launch, and from your shell at `toolctl restart`.";

  port = optional (either types.port (matching ''"auto", or a range such as "20000-20999"'' "auto|[0-9]+-[0-9]+")) "A port that the program binds. It becomes `{port}` and `$PORT`.";
  sockets = table address "Addresses that are held for the program, by name. A bare port is on loopback. They are passed as `LISTEN_FDS` in name order.";
  autostart = optional (enum [
    "socket"
    "login"
  ]) "When it starts: at the first connection (the default with `sockets`), or at the switch and each login.";
  activation = optional (enum [
    "fds"
    "proxy"
  ]) "How the program gets its connections: as descriptors (the default), or forwarded from its one socket to `port` or `ready.socket`.";

  ready =
    optional
      (either (enum [
        "notify"
        "port"
        "started"
      ]) (group (probes // { log = optional str "A line of output must match this regular expression (RE2)."; })))
      ''When it counts as started: a word, or one probe. By default `"port"` with a port, else `"started"`.'';
  health = optional (group (
    probes
    // {
      port = optional bool "Whether the probe is a connection to the daemon's port.";
      every = optional duration "The time between probes. By default five seconds.";
      timeout = optional duration "The time that one probe may take. By default `every`, and at least a second.";
      failures = optional types.ints.positive "The number of failures in a row that leads to a restart. By default three.";
    }
  )) "A recurring probe: one of `http`, `socket`, `command` and `port`.";
  watchdog = optional duration "The time within which the program must send `WATCHDOG=1` again.";
  restart = optional (enum [
    "on-failure"
    "always"
    "never"
  ]) "Which exits are followed by a restart. By default failures.";
  idle = optional (either (enum [ "never" ]) duration) ''End the program after this long with no connection. Needs `activation = "proxy"` or `native`.'';
  needs = list str "Other daemons of this module that must be ready first.";

  on_stale = optional (enum [
    "restart"
    "when-idle"
    "report"
  ]) ''What a switch does with a stale daemon. By default it restarts it. `"when-idle"` needs `activation = "proxy"` or `native`.'';
  watch = list path "Files, directories and globs whose contents join the staleKey.";
  key =
    optional
      (either (enum [
        "closure"
        "entry"
      ]) (group {
        value = mkOption {
          type = str;
          description = "Text that replaces the program's contents.";
        };
      }))
      ''What stands for the program in the staleKey. By default its closure; `"entry"` narrows its own package to the executable and the files that it names.'';

  start_timeout = optional duration "How long a start waits for readiness. By default 30 seconds.";
  stop_timeout = optional duration "The time between `stop_signal` and `SIGKILL`. By default ten seconds.";
  stop_signal = optional signal "Asks the program to end. By default `TERM`.";
  reload_signal = optional signal "Sent by `toolctl reload`. By default `HUP`.";

  limits = option (group {
    memory = optional size "The most memory that it may use. Linux only.";
    cpu = optional (either types.number (matching ''percentage such as "50%"'' "${patterns.number}%")) "Cores, or a percentage of one. Linux only.";
    open_files = optional types.ints.positive "The most descriptors that it may have open.";
  }) { } "Bounds on the program's resources.";
  log = option (group {
    max_size = optional size "The size at which the file is rotated. By default 10 MB.";
    keep = optional types.ints.unsigned "The number of rotated files to keep. By default three.";
  }) { } "Bounds on the log file.";

  systemd = option (group (
    lib.genAttrs [ "Unit" "Service" "Socket" "Install" ] directives
  )) { } "Extra unit directives, by section.";
  launchd = table types.anything "Extra plist keys.";
}
