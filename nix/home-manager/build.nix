# Builds manifest.toml, and a file of toolctl's warnings about it. A mistake fails
# the build, rather than a later launch.
{
  lib,
  pkgs,
  values,
  homeDirectory,
  entries,
  program,
  name,
  text,
}:

let
  inherit (pkgs.stdenv) buildPlatform hostPlatform;

  checkPrograms =
    entryName: entry:
    lib.concatMapStrings
      (path: ''
        if [[ ! -f ${lib.escapeShellArg path} || ! -x ${lib.escapeShellArg path} ]]; then
          echo ${lib.escapeShellArg "services.toolctl: ${entryName} runs ${path}, which is not an executable file; check its spelling, or name a program in the package's bin directory"} >&2
          exit 1
        fi
      '')
      (
        lib.concatMap values.storeProgram [
          entry.command
          (entry.ready.command or null)
          (entry.health.command or null)
        ]
      );
in
pkgs.runCommand "toolctl-manifest"
  {
    inherit text;
    passAsFile = [ "text" ];
  }
  ''
    install -D -m 444 "$textPath" "$out/manifest.toml"
    touch "$out/warnings"
    ${lib.concatStringsSep "" (lib.mapAttrsToList checkPrograms entries)}
    ${lib.optionalString (entries != { } && buildPlatform.canExecute hostPlatform) ''
      install -D "$textPath" ${name}
      status=0
      HOME=${lib.escapeShellArg homeDirectory} XDG_CONFIG_HOME=$PWD TOOLCTL_STATE_DIR=$PWD/state \
        ${program} render --config ${name} --target ${if hostPlatform.isDarwin then "launchd" else "systemd"} \
        > /dev/null 2> messages || status=$?
      sed "s|$PWD/toolctl/conf.d/||" messages | tee "$out/warnings" >&2
      [[ $status == 0 ]]
    ''}
  ''
