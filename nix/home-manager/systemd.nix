# A job's units. A test keeps them in step with those of "toolctl render".
{ lib, values }:

let
  inherit (builtins) match replaceStrings;
  inherit (lib) optional optionalAttrs;
  inherit (values) orElse;

  escapeSpecifiers = replaceStrings [ "%" ] [ "%%" ];

  quote =
    word:
    if match "[A-Za-z0-9_./:=,+@-]+" word != null then
      word
    else
      ''"${replaceStrings [ "%" "\\" "\"" "\t" "\n" "\r" ] [ "%%" "\\\\" "\\\"" "\\x09" "\\x0a" "\\x0d" ] word}"'';

  command =
    argv:
    let
      # systemd refuses these in a program's path.
      awkward = match ".*[\"'\\$[:cntrl:]].*" (builtins.head argv) != null;
      shell = lib.optionals awkward [
        "/bin/sh"
        "-c"
        ''exec "$0" "$@"''
      ];
    in
    toString (map (word: quote (replaceStrings [ "$" ] [ "$$" ] word)) (shell ++ argv));

  # A final backslash would swallow the next line.
  describe = text: escapeSpecifiers (orElse "" (builtins.head (match "(.*[^\\ ])?[\\ ]*" text)));

  duration =
    microseconds:
    let
      inUnitsOf = size: microseconds / size * size == microseconds;
    in
    if inUnitsOf values.second then
      "${toString (microseconds / values.second)}s"
    else if inUnitsOf 1000 then
      "${toString (microseconds / 1000)}ms"
    else
      "${toString microseconds}us";

  # The daemon's own directives follow ours, so that they add to a list and win
  # otherwise. home-manager takes only one value for the two that are named.
  passThrough =
    extra: unit:
    lib.mapAttrs (
      section: ours:
      lib.filterAttrs (_: value: value != [ ]) (
        ours
        // lib.mapAttrs (
          key: theirs:
          if key == "Description" || key == "X-SwitchMethod" then
            theirs
          else
            lib.toList (ours.${key} or [ ]) ++ lib.toList theirs
        ) (extra.${section} or { })
      )
    ) unit;

  # home-manager makes one link for each item, so each has to be one unit.
  oneUnitEach =
    items:
    builtins.foldl' (
      units: item:
      if item == "" then
        [ ]
      else
        units ++ builtins.concatLists (builtins.filter builtins.isList (builtins.split "([^ ]+)" item))
    ) [ ] (lib.toList items);

  shell = script: arguments: command ([ "/bin/sh" "-c" script ] ++ arguments);

  passes = job: pattern: builtins.any (key: match pattern key != null) (builtins.attrNames (job.daemon.systemd.Service or { }));

  # What the services of daemons and of scheduled tasks have in common.
  process =
    job:
    let
      inherit (job.daemon) limits;
      environment = job.environment // {
        TOOLCTL_INSTANCE = job.instance;
        TOOLCTL_MANAGER = "systemd:toolctl-${job.name}.service";
      };
      sandboxed = passes job "ProtectHome|ProtectSystem|ReadOnlyPaths";
    in
    {
      ExecStart = command job.argv;
      WorkingDirectory = "/";
      Environment = lib.mapAttrsToList (name: value: quote "${name}=${value}") environment;
      ExecStartPre = optional sandboxed ("-+" + shell ''umask 077 && mkdir -p "$0"'' [ job.instance ]);
      ReadWritePaths = optional sandboxed (quote "-${job.instance}");
      TimeoutStopSec = duration (values.stopLimit job.daemon);
      KillMode = "mixed";
      SyslogIdentifier = "toolctl-${job.name}";
      MemoryMax = optional (limits.memory != null) (values.bytes limits.memory);
      CPUQuota = optional (limits.cpu != null) "${toString (values.percent limits.cpu)}%";
      LimitNOFILE = optional (limits.open_files != null) limits.open_files;
    };

  taskService =
    job:
    passThrough job.daemon.systemd {
      Unit = {
        Description = describe (orElse "toolctl task ${job.name}" job.daemon.description);
        StartLimitIntervalSec = 0;
        X-SwitchMethod = "keep-old"; # a switch must not end a run
      };
      Service = process job // {
        Type = "oneshot";
        OOMPolicy = "continue";
      };
    };

  timer =
    job:
    let
      unit = passThrough { inherit (job.daemon.systemd) Timer Install; } {
        Unit.Description = "Schedule of toolctl-${job.name}";
        Timer = {
          AccuracySec = "1ms";
        }
        // (
          if job.schedule ? seconds then
            {
              OnStartupSec = "1us";
              OnUnitActiveSec = "${toString job.schedule.seconds}s";
              OnClockChange = "yes";
            }
          else
            {
              OnCalendar = job.schedule.onCalendar;
              Persistent = "true";
            }
        );
        Install.WantedBy = [ "timers.target" ];
      };
    in
    unit // { Install = lib.mapAttrs (_: oneUnitEach) unit.Install; };

  service =
    job:
    let
      inherit (job) name daemon;
      inherit (daemon) native;
      sockets = map (socket: "toolctl-${name}.${socket}.socket") (builtins.attrNames job.sockets);
      needs = map (need: "toolctl-${need}.service") job.needs;
      # A keeper takes the usual signals, and passes on the daemon's.
      ifNative = default: value: if native then orElse default value else default;
      signal = default: value: lib.removePrefix "SIG" (ifNative default value);
      restart = ifNative "on-failure" daemon.restart;
      earlyFailures =
        if native then "success:*) ;; *: | *:12[67] | *:2[0-4]?" else "success:* | *:0 | *:69 | *:75 | *:KILL | *:TERM) ;; *";
      unit = passThrough daemon.systemd {
        Unit = {
          Description = describe (orElse "toolctl daemon ${name}" daemon.description);
          StartLimitIntervalSec = 0;
          Wants = needs;
          Requires = sockets;
          After = needs ++ sockets;
          # The staleKey decides on a restart, not the unit's text.
          X-SwitchMethod = "keep-old";
        };
        Service = process job // {
          Type = "notify";
          NotifyAccess = "main";
          ExecReload = command [
            "/bin/sh"
            "-c"
            "kill -s ${signal "HUP" daemon.reload_signal} $MAINPID"
          ];
          Restart = if restart == "never" then "no" else restart;
          RestartSec = [ "20ms" ] ++ optional (passes job "EnvironmentFile|User|Group|LoadCredential.*") "2s";
          ExecStopPost = "-+" + shell "case $SERVICE_RESULT:$EXIT_STATUS in exit-code:0) sleep 2 ;; ${earlyFailures}) sleep 2 ;; esac" [ ];
          RestartPreventExitStatus = [ "69 126 127 203" ] ++ lib.optionals (restart == "always") [ "" "69" ];
          TimeoutStartSec = duration (values.startLimit daemon);
          KillSignal = "SIG" + signal "TERM" daemon.stop_signal;
          StandardOutput = "journal";
          StandardError = "journal";
          Sockets = sockets;
          OOMPolicy = optional (!native) "continue";
          WatchdogSec = optional (native && daemon.watchdog != null) (
            duration (values.microseconds daemon.watchdog)
          );
        };
        Install = {
          WantedBy = optional job.atLogin "default.target";
          Also = sockets;
        };
      };
    in
    unit // { Install = lib.mapAttrs (_: oneUnitEach) unit.Install; };

  socket =
    job: name: address:
    passThrough { inherit (job.daemon.systemd) Socket; } {
      Unit = {
        Description = "Socket ${name} of toolctl-${job.name}";
        StartLimitIntervalSec = 0;
      };
      Socket = {
        ${if address.udp or false then "ListenDatagram" else "ListenStream"} =
          lib.optionalString (address ? inRuntimeDir) "%t"
          + escapeSpecifiers (address.path or "${address.host}:${address.port}");
        FileDescriptorName = name;
        TriggerLimitIntervalSec = 0;
        Service = "toolctl-${job.name}.service";
      }
      // optionalAttrs (address ? path) {
        SocketMode = "0600";
        DirectoryMode = "0700";
        RemoveOnStop = "yes";
      };
      Install.WantedBy = optional (job.daemon.autostart != "never") "sockets.target";
    };
in
{
  services = job: { "toolctl-${job.name}" = (if job.schedule == null then service else taskService) job; };
  timers = job: optionalAttrs (job.schedule != null) { "toolctl-${job.name}" = timer job; };
  sockets =
    job:
    lib.concatMapAttrs (name: address: {
      "toolctl-${job.name}.${name}" = socket job name address;
    }) job.sockets;
}
