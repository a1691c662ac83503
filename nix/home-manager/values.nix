# Reads the values that reach a unit or a plist, as toolctl reads them.
{ lib }:

let
  inherit (builtins) elemAt isString match;

  # JSON knows no leading zeros.
  decimal = text: builtins.fromJSON (builtins.head (match "0*([1-9].*|0|0\\..*)" text));
  round = number: if builtins.isInt number then number else builtins.floor (number + 0.5);
in
rec {
  inherit decimal;

  patterns = rec {
    number = "[0-9]+(\\.[0-9]+)?";
    duration = "(${number}(ms|s|m|h))+";
    size = "(${number})([KMGT])(i?B)?";
  };

  orElse = default: value: if value == null then default else value;

  # toString would give a path's place on this machine, which nothing keeps.
  inStore =
    value:
    if builtins.isPath value || value ? outPath then
      "${value}"
    else if builtins.isList value then
      map inStore value
    else if builtins.isAttrs value then
      lib.mapAttrs (_: inStore) value
    else
      value;

  # A command with only strings in it.
  command =
    given:
    let
      program = word: if word ? meta.mainProgram then lib.getExe word else text word;
      text = word: if builtins.isInt word || builtins.isFloat word then builtins.toJSON word else "${word}";
    in
    if builtins.isList given then
      [ (program (builtins.head given)) ] ++ map text (builtins.tail given)
    else if given == null then
      null
    else
      program given;

  # The program in the store that a command starts with, in a list of at most one.
  storeProgram =
    command:
    let
      words = match "[[:space:]]*(exec +)?([A-Za-z0-9/._+-]+)([[:space:];&|].*)?" command;
      first = if builtins.isList command then builtins.head command else elemAt (orElse [ "" "" ] words) 1;
    in
    lib.optional (command != null && lib.hasPrefix "${builtins.storeDir}/" first) first;

  second = 1000000;

  microseconds =
    duration:
    let
      units = {
        ms = 1000;
        s = second;
        m = 60 * second;
        h = 3600 * second;
      };
      terms = builtins.filter builtins.isList (builtins.split "([0-9.]+)([a-z]+)" duration);
    in
    builtins.foldl' (sum: term: sum + round (decimal (elemAt term 0) * units.${elemAt term 1})) 0 terms;

  # The manager waits longer than the keeper, whose timeouts can say more.
  startLimit = daemon: microseconds (orElse "30s" daemon.start_timeout) + 5 * second;
  stopLimit = daemon: microseconds (orElse "10s" daemon.stop_timeout) + 5 * second;

  bytes =
    size:
    let
      parts = match patterns.size size;
      base = if elemAt parts 3 == "B" then 1000 else 1024;
      units = rec {
        K = base;
        M = K * base;
        G = M * base;
        T = G * base;
      };
    in
    if isString size then round (decimal (elemAt parts 0) * units.${elemAt parts 2}) else size;

  percent =
    cpu: lib.max 1 (round (if isString cpu then decimal (lib.removeSuffix "%" cpu) else cpu * 100));

  # Gives { path } or { host, port, udp }. An IPv6 host keeps its brackets.
  # runtime gives the address of a path within the runtime directory.
  address =
    { home, runtime }:
    given:
    let
      text = toString given;
      tcp = match "((.*):)?([0-9]+)" (lib.removePrefix "udp://" text);
      host = orElse "localhost" (elemAt tcp 1);
      cleaned = path: { path = toString (/. + path); };
    in
    if lib.hasPrefix "~/" text then
      cleaned (home + lib.removePrefix "~" text)
    else if lib.hasPrefix "$XDG_RUNTIME_DIR/" text then
      runtime (cleaned (lib.removePrefix "$XDG_RUNTIME_DIR" text)).path
    else if lib.hasPrefix "/" text then
      cleaned text
    else
      {
        host = if host == "localhost" then "127.0.0.1" else host;
        port = toString (decimal (elemAt tcp 2));
        udp = lib.hasPrefix "udp://" text;
      };
}
