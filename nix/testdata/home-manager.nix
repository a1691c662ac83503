# Stands in for home-manager: the options that the module sets, with the types
# that home-manager gives them, and a generation that can be activated.
{ flake, nixpkgs, home, isDarwin, settings, other ? { } }:

with builtins;

let
  pkgs = import nixpkgs { inherit isDarwin; };
  lib = pkgs.lib // {
    hm.dag = rec {
      entryBetween = before: after: data: { inherit before after data; };
      entryBefore = before: entryBetween before [ ];
      entryAfter = entryBetween [ ];
    };
  };
  inherit (lib) concatMapStrings escapeShellArg mapAttrsToList toList types;
  outputs = (import (flake + "/flake.nix")).outputs { self = outputs; nixpkgs = null; };

  option = type: default: lib.mkOption { inherit type default; };
  table = type: option (types.attrsOf type) { };
  group = options: types.submodule { inherit options; };
  files = table (group { source = option (types.nullOr types.path) null; text = option types.str ""; });
  primitive = with types; oneOf [ bool int str path ];
  units = table (with types; attrsOf (attrsOf (either primitive (listOf primitive))));

  inherit (lib.evalModules {
    specialArgs = { inherit lib pkgs; };
    modules = [
      outputs.homeModules.default
      { services.toolctl = settings; }
      other
      {
        options = {
          assertions = option (types.listOf types.anything) [ ];
          home = {
            homeDirectory = option types.str home;
            profileDirectory = option types.str "${home}/.nix-profile";
            packages = option (types.listOf types.package) [ ];
            activation = table types.anything;
          };
          xdg = {
            configHome = option types.str "${home}/.config";
            dataHome = option types.str "${home}/.local/share";
            stateHome = option types.str "${home}/.local/state";
            configFile = files;
            dataFile = files;
          };
          systemd.user = { enable = option types.bool (!isDarwin); services = units; sockets = units; timers = units; };
          launchd.enable = option types.bool isDarwin;
          launchd.agents = table (group { enable = option types.bool false; config = table types.anything; });
        };
      }
    ];
  }) options config;

  eachAttr = f: attrs: concatStringsSep "" (mapAttrsToList f attrs);

  ini = eachAttr (section: directives: "[${section}]\n" + eachAttr (key: values:
    concatMapStrings (value: "${key}=${if isBool value then toJSON value else toString value}\n") (toList values)
  ) directives);

  xml = replaceStrings [ "&" "<" ] [ "&amp;" "&lt;" ];
  plist = value: {
    bool = "<${toJSON value}/>";
    int = "<integer>${toString value}</integer>";
    string = "<string>${xml value}</string>";
    list = "<array>${concatMapStrings plist value}</array>";
    set = "<dict>${eachAttr (key: item: "<key>${xml key}</key>${plist item}") value}</dict>";
  }.${typeOf value};

  put = path: command: ''
    path=$out/${escapeShellArg path}
    mkdir -p "''${path%/*}"
    ${command}
  '';
  write = path: text: put path ''printf %s ${escapeShellArg text} > "$path"'';
  link = path: target: put path ''ln -s ${target} "$path"'';

  placeFiles = dir: eachAttr (name: file:
    if file.source == null then write "files/${dir}/${name}" file.text else link "files/${dir}/${name}" file.source
  );

  placeUnits = suffix: eachAttr (name: unit:
    let
      dir = "files/.config/systemd/user";
      file = "${name}.${suffix}";
    in
    assert isString unit.Unit.Description && isString (unit.Unit.X-SwitchMethod or "");
    write "${dir}/${file}" (ini unit)
    + concatMapStrings (target: link "${dir}/${target}.wants/${file}" "../${file}") (unit.Install.WantedBy or [ ])
  );

  placeAgents = eachAttr (_: agent:
    assert agent.enable;
    assert all (socket: elem (socket.SockFamily or "IPv4") [ "IPv4" "IPv6" ]) (attrValues (agent.config.Sockets or { }));
    write "agents/${agent.config.Label}.plist" ''<?xml version="1.0" encoding="UTF-8"?><plist version="1.0">${plist agent.config}</plist>''
  );

  steps = config.home.activation // {
    checkLinkTargets = lib.hm.dag.entryBefore [ "writeBoundary" ] "checkLinkTargets";
    writeBoundary = lib.hm.dag.entryAfter [ ] "";
    linkGeneration = lib.hm.dag.entryAfter [ "writeBoundary" ] "linkGeneration";
    ${if isDarwin then "setupLaunchAgents" else "reloadSystemd"} =
      if isDarwin then lib.hm.dag.entryAfter [ "writeBoundary" ] "setupLaunchAgents" else lib.hm.dag.entryAfter [ "linkGeneration" ] "reloadSystemd";
  };

  # Of the steps that may come next it takes the last by name, where home-manager
  # tends to take the first, so that a missing constraint shows.
  inOrder = names:
    let
      waits = name: any (other: elem other steps.${name}.after || elem name steps.${other}.before) names;
      next = head (sort (a: b: a > b) (filter (name: !waits name) names));
    in
    lib.optionals (names != [ ]) ([ next ] ++ inOrder (filter (name: name != next) names));

  failed = map (a: a.message) (filter (a: !a.assertion) config.assertions);

  describe = mapAttrs (_: option: { inherit (option) description; options = describe (option.type.getSubOptions [ ]); });
in
{
  options = describe options.services.toolctl;

  generation = if failed != [ ] then throw (concatStringsSep "\n" failed) else pkgs.runCommand "generation" { } (concatStringsSep "\n" [
    ''mkdir -p "$out/agents" "$out/files/.config/systemd/user"''
    (placeFiles ".config" config.xdg.configFile)
    (placeFiles ".local/share" config.xdg.dataFile)
    (placeUnits "service" config.systemd.user.services)
    (placeUnits "socket" config.systemd.user.sockets)
    (placeUnits "timer" config.systemd.user.timers)
    (placeAgents config.launchd.agents)
    (write "activate" (readFile ./switch.bash + concatMapStrings (name: steps.${name}.data + "\n") (inOrder (attrNames steps))))
  ]);
}
