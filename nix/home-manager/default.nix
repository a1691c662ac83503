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

  # A daemon as its service manager is asked to run it.
  jobs = lib.mapAttrs (name: daemon: rec {
    inherit name daemon environment;
    instance = "${config.xdg.stateHome}/toolctl/${name}";
    argv = [
      "${config.xdg.dataHome}/${files.keeper}"
      "run"
      name
      "--config"
      manifestPath
    ];
    sockets = lib.mapAttrs (_: values.address config.home.homeDirectory) daemon.sockets;
    onDemand = if daemon.autostart == null then sockets != { } else daemon.autostart == "socket";
  }) cfg.daemons;

  systemd = import ./systemd.nix { inherit lib values; };
  agent = import ./launchd.nix { inherit lib values; };

  # What a manager cannot change under a running daemon.
  fixedPart = job: if isDarwin then agent job else systemd.sockets job;
  fixedParts = lib.mapAttrsToList (
    name: job: "${name} ${builtins.hashString "sha256" (builtins.toJSON (fixedPart job))}"
  ) jobs;

  # One bad daemon makes the whole file unreadable, so it fails the build
  # rather than every daemon's next launch.
  manifest =
    pkgs.runCommand "toolctl-manifest.toml"
      {
        text = import ./manifest.nix { inherit lib; } cfg.daemons;
        passAsFile = [ "text" ];
      }
      ''
        cp "$textPath" "$out"
        ${lib.optionalString
          (cfg.daemons != { } && pkgs.stdenv.buildPlatform.canExecute pkgs.stdenv.hostPlatform)
          ''
            install -D "$out" ${files.manifest}
            HOME=${lib.escapeShellArg config.home.homeDirectory} XDG_CONFIG_HOME=$PWD TOOLCTL_STATE_DIR=$PWD/state \
              ${lib.getExe cfg.package} render --config ${files.manifest} \
              --target ${if isDarwin then "launchd" else "systemd"} > /dev/null
          ''
        }
      '';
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
      type = lib.types.attrsOf (lib.types.submodule { options = (import ./options.nix { inherit lib; }).daemon; });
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
  };

  config = lib.mkIf cfg.enable {
    home.packages = [ cfg.package ];

    xdg.configFile.${files.manifest}.source = manifest;
    xdg.dataFile = {
      ${files.keeper}.source = lib.getExe cfg.package;
      ${files.fixedParts}.text = lib.concatMapStrings (line: line + "\n") fixedParts;
    };

    systemd.user = lib.mkIf (!isDarwin) {
      services = lib.concatMapAttrs (_: systemd.services) jobs;
      sockets = lib.concatMapAttrs (_: systemd.sockets) jobs;
    };

    launchd.agents = lib.mkIf isDarwin (
      lib.concatMapAttrs (name: job: {
        "toolctl-${name}" = {
          enable = true;
          config = agent job;
        };
      }) jobs
    );

    home.activation = import ./activation.nix {
      inherit
        lib
        isDarwin
        jobs
        fixedParts
        manifestPath
        ;
      program = lib.getExe cfg.package;
      fixedPartsPath = "${config.xdg.dataHome}/${files.fixedParts}";
      environment = environment // {
        TOOLCTL_STATE_DIR = config.xdg.stateHome;
      };
    };
  };
}
