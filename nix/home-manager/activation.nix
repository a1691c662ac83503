# The module's activation steps. No command here may fail the switch.
{
  lib,
  isDarwin,
  jobs,
  fixedParts,
  fixedPartsPath,
  manifestPath,
  program,
  environment,
}:

let
  inherit (lib) escapeShellArg escapeShellArgs optionalString;

  # A switch has a bare environment, or that of whoever runs it.
  toolctl = lib.concatStringsSep " " (
    [ "env -u TOOLCTL_BACKEND" ]
    ++ lib.optional (!isDarwin) ''XDG_RUNTIME_DIR="''${XDG_RUNTIME_DIR:-/run/user/$UID}"''
    ++ lib.mapAttrsToList (name: value: escapeShellArg "${name}=${value}") environment
    ++ [ program ]
  );
  config = "--config ${escapeShellArg manifestPath}";
  eachJob = script: lib.concatMapStrings script (builtins.attrValues jobs);

  # home-manager always loads a changed agent, but starts a unit only if
  # systemd.user.startServices says so.
  resume = job: ''
    if [[ $toolctlStopped == *${escapeShellArg " ${job.name} "}* ]] && ! toolctlIsUp ${escapeShellArg job.name}; then
      run "''${toolctlCli[@]}" start ${config} ${optionalString job.onDemand "--lazy "}${escapeShellArg job.name} ||
        warnEcho ${escapeShellArg "toolctl could not start ${job.name}; see \"toolctl logs ${job.name}\""}
    fi
  '';
in
{
  # Until the links move, the old manifest and units say how to stop a daemon
  # that has been removed or cannot be changed in place.
  toolctlStopChanged = lib.hm.dag.entryBetween [ "linkGeneration" ] [ "writeBoundary" ] ''
    toolctlCli=(${toolctl})
    toolctlIsUp() { "''${toolctlCli[@]}" status ${config} "$1" &> /dev/null; }
    toolctlStopped=" "
    if [[ -r ${escapeShellArg fixedPartsPath} ]]; then
      while read -r -u 3 toolctlName toolctlHash; do
        [[ ${escapeShellArg " ${toString fixedParts} "} != *" $toolctlName $toolctlHash "* ]] || continue
        if toolctlIsUp "$toolctlName"; then
          toolctlStopped+="$toolctlName "
        fi
        run "''${toolctlCli[@]}" stop ${config} "$toolctlName" ||
          warnEcho "toolctl could not stop $toolctlName; see \"toolctl status --all\""
      done 3< ${escapeShellArg fixedPartsPath}
    fi
  '';

  # An agent needs the links as soon as it is loaded. launchd would also create
  # its log readable by all.
  ${if isDarwin then "toolctlPrepareAgents" else null} =
    lib.hm.dag.entryBetween [ "setupLaunchAgents" ] [ "linkGeneration" ]
      (
        eachJob (
          job:
          let
            paths = lib.concatMap (socket: lib.optional (socket ? path) socket.path) (
              builtins.attrValues job.sockets
            );
          in
          ''
            (
              umask 077
              run mkdir -p ${escapeShellArgs ([ job.instance ] ++ map dirOf paths)} &&
                run touch -a ${escapeShellArg "${job.instance}/log"}
            ) || warnEcho ${escapeShellArg "toolctl could not create the directories of ${job.name}"}
          ''
        )
      );

  toolctlRestart = lib.hm.dag.entryAfter [ "linkGeneration" "reloadSystemd" "setupLaunchAgents" ] (
    optionalString (!isDarwin) (eachJob resume)
    + optionalString (jobs != { }) ''
      run "''${toolctlCli[@]}" restart --if-stale ${config} ||
        warnEcho 'toolctl could not bring every daemon up to date; see "toolctl status"'
    ''
  );
}
