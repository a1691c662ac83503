{
  config,
  lib,
  pkgs,
  ...
}:

let
  cfg = config.services.toolctl;
  inherit (pkgs.stdenv.hostPlatform) isDarwin;

  # Units and plists name only these links, never the store paths behind them,
  # so a rebuild leaves their text alone.
  files = {
    manifest = "toolctl/conf.d/home-manager.toml";
    keeper = "toolctl/home-manager/toolctl";
    fixedParts = "toolctl/home-manager/shapes";
  };
  manifestPath = "${config.xdg.configHome}/${files.manifest}";

  environment = {
    # It makes the manifest the user's own, whatever the manager's environment.
    XDG_CONFIG_HOME = config.xdg.configHome;
    PATH = lib.concatStringsSep ":" (
      lib.optional (!isDarwin) "/run/wrappers/bin"
      ++ [
        "${config.home.profileDirectory}/bin"
        "/run/current-system/sw/bin"
        "/nix/var/nix/profiles/default/bin"
        "/usr/local/bin:/usr/bin:/bin:/usr/sbin:/sbin"
      ]
    );
  };

  values = import ./values.nix { inherit lib; };

  options = import ./options.nix { inherit lib; };
  entries =
    keys:
    lib.types.attrsOf (
      lib.types.submodule {
        options = keys // {
          enable = lib.mkOption {
            type = lib.types.bool;
            default = true;
            description = "Whether it is declared. Turning it off is the same as removing it.";
          };
        };
      }
    );

  # The enabled entries, as the manifest has them.
  enabled =
    all:
    lib.mapAttrs (
      _: entry:
      let
        withCommand = table: if table ? command then table // { command = values.command table.command; } else table;
        probes = builtins.intersectAttrs { ready = null; health = null; } entry;
      in
      values.inStore (withCommand (removeAttrs entry [ "enable" ]) // lib.mapAttrs (_: withCommand) probes)
    ) (lib.filterAttrs (_: entry: cfg.enable && entry.enable) all);
  daemons = enabled cfg.daemons;
  tasks = enabled cfg.tasks;

  # A group is left with its enabled members, and is left out without any.
  isDisabled =
    seen: name:
    if cfg.groups ? ${name} then
      !builtins.elem name seen && builtins.all (isDisabled (seen ++ [ name ])) cfg.groups.${name}
    else
      !((cfg.daemons // cfg.tasks).${name}.enable or true);
  groups = lib.mapAttrs (_: builtins.filter (name: !isDisabled [ ] name)) (
    lib.filterAttrs (name: _: !isDisabled [ ] name) cfg.groups
  );
  # toolctl reports a cycle, so seen only ends the recursion.
  members =
    seen: names:
    lib.concatMap (
      name:
      if groups ? ${name} then
        lib.optionals (!builtins.elem name seen) (members (seen ++ [ name ]) groups.${name})
      else
        [ name ]
    ) names;

  address = values.address {
    home = config.home.homeDirectory;
    runtime =
      path:
      if isDarwin then
        { path = "${config.xdg.stateHome}/toolctl/.run${path}"; }
      else
        {
          inherit path;
          inRuntimeDir = true;
        };
  };

  instanceOf = name: "${config.xdg.stateHome}/toolctl/${name}";
  argvOf = command: name: [
    "${config.xdg.dataHome}/${files.keeper}"
    command
    name
    "--config"
    manifestPath
  ];

  # A daemon as its service manager is asked to run it.
  daemonJobs = lib.mapAttrs (name: daemon: rec {
    inherit name daemon environment;
    instance = instanceOf name;
    argv = argvOf "run" name;
    schedule = null;
    sockets = lib.mapAttrs (_: address) daemon.sockets;
    needs = builtins.filter (need: !tasks ? ${need}) (lib.unique (members [ ] daemon.needs));
    onDemand = if daemon.autostart == null then sockets != { } else daemon.autostart == "socket";
    atLogin = !onDemand && daemon.autostart != "never";
  }) daemons;

  # A scheduled task's job is its timer, and the process that the timer wakes.
  timerJobs = lib.mapAttrs (name: task: {
    inherit name;
    daemon = task // {
      native = false;
      stop_timeout = null;
    };
    environment = environment // {
      TOOLCTL_SCHEDULE = task.schedule;
    };
    instance = instanceOf name;
    argv = argvOf "wake" name;
    schedule = import ./schedule.nix { inherit values; } task.schedule;
    sockets = { };
    onDemand = false;
    atLogin = true;
  }) (lib.filterAttrs (_: task: task.schedule != null) tasks);

  jobs = daemonJobs // timerJobs;

  systemd = import ./systemd.nix { inherit lib values; };
  agent = import ./launchd.nix { inherit lib values; };

  # What a manager cannot change under a running daemon.
  fixedPart = job: if isDarwin then agent job else systemd.sockets job // systemd.timers job;
  # A task without a job is listed too, so that its removal is noticed.
  fixedParts = lib.mapAttrs (_: part: builtins.hashString "sha256" (builtins.toJSON part)) (
    lib.mapAttrs (_: _: null) tasks // lib.mapAttrs (_: fixedPart) jobs
  );

  manifest = import ./build.nix {
    inherit lib pkgs values;
    inherit (config.home) homeDirectory;
    entries = daemons // tasks;
    program = lib.getExe cfg.package;
    name = files.manifest;
    text = import ./manifest.nix { inherit lib; } {
      daemon = daemons;
      task = tasks;
    } groups;
  };

  activation = import ./activation.nix {
    inherit
      lib
      isDarwin
      jobs
      fixedParts
      manifestPath
      ;
    inherit (cfg) enable;
    # A disabled module has no package. The link stays until its daemons are stopped.
    program = if cfg.enable then lib.getExe cfg.package else "${config.xdg.dataHome}/${files.keeper}";
    fixedPartsPath = "${config.xdg.dataHome}/${files.fixedParts}";
    warningsPath = "${manifest}/warnings";
    unitDir = "${config.xdg.configHome}/systemd/user";
    environment = environment // {
      TOOLCTL_STATE_DIR = config.xdg.stateHome;
    };
  };
in
{
  options.services.toolctl = {
    enable = lib.mkEnableOption "toolctl and the daemons declared for it";

    package = lib.mkOption {
      type = lib.types.package;
      default = pkgs.callPackage ../package.nix { };
      defaultText = lib.literalExpression "toolctl.packages.\${system}.default";
      description = "The toolctl that runs the daemons. Changing it restarts none of them.";
    };

    daemons = lib.mkOption {
      type = entries options.daemon;
      default = { };
      example = lib.literalExpression ''
        {
          redis = {
            command = [ "''${pkgs.redis}/bin/redis-server" "--port" "{port}" ];
            port = 6379;
          };
        }
      '';
      description = ''
        User daemons by name, with the keys of toolctl's manifest. A switch
        restarts one only if its staleKey has changed and `on_stale` allows it.
      '';
    };

    tasks = lib.mkOption {
      type = entries options.task;
      default = { };
      example = lib.literalExpression ''
        {
          initdb = {
            command = [ "''${pkgs.postgresql}/bin/initdb" "-D" "pgdata" ];
            creates = "~/pgdata/PG_VERSION";
          };
          backup = {
            command = "''${pkgs.restic}/bin/restic backup ~/work";
            schedule = "30 3 * * *";
          };
        }
      '';
      description = "Commands that end, by name, with the keys of toolctl's manifest.";
    };

    groups = lib.mkOption {
      type = lib.types.attrsOf (lib.types.listOf lib.types.str);
      default = { };
      example.backend = [
        "db"
        "api"
      ];
      description = "Names for several daemons, tasks and groups, for commands and for `needs`.";
    };
  };

  config = lib.mkMerge [
    { home.activation = activation; }

    (lib.mkIf cfg.enable {
      assertions = import ./assertions.nix {
        inherit lib isDarwin config;
        entries = {
          inherit daemons tasks;
        };
        isDisabled = isDisabled [ ];
      };

      home.packages = [ cfg.package ];

      xdg.configFile.${files.manifest}.source = "${manifest}/manifest.toml";
      xdg.dataFile = {
        ${files.keeper}.source = lib.getExe cfg.package;
        ${files.fixedParts}.text = lib.concatStringsSep "" (
          lib.mapAttrsToList (name: hash: "${name} ${hash}\n") fixedParts
        );
      };

      systemd.user = lib.mkIf (!isDarwin) {
        services = lib.concatMapAttrs (_: systemd.services) jobs;
        sockets = lib.concatMapAttrs (_: systemd.sockets) jobs;
        timers = lib.concatMapAttrs (_: systemd.timers) jobs;
      };

      launchd.agents = lib.mkIf isDarwin (
        lib.concatMapAttrs (name: job: {
          "toolctl-${name}" = {
            enable = true;
            config = agent job;
          };
        }) jobs
      );
    })
  ];
}
