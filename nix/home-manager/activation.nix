# The module's activation steps. Only the first, which runs before anything is
# changed, may fail the switch.
{
  lib,
  enable,
  isDarwin,
  jobs,
  fixedParts,
  fixedPartsPath,
  manifestPath,
  warningsPath,
  unitDir,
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
    ++ [ (escapeShellArg program) ]
  );
  config = "--config ${escapeShellArg manifestPath}";
  names = builtins.attrNames jobs;
  overlapping = builtins.filter (name: jobs.${name}.daemon.overlap or null == true) names;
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
  # home-manager would only say that a file is in the way, and a backup of that
  # file would leave the daemon's other units enabled.
  ${if jobs != { } && !isDarwin then "toolctlCheckInstalled" else null} =
    lib.hm.dag.entryBefore [ "checkLinkTargets" "writeBoundary" ]
      (
        eachJob (
          job:
          let
            unit = escapeShellArg "${unitDir}/toolctl-${job.name}.service";
          in
          ''
            if [[ -f ${unit} && ! -L ${unit} ]]; then
              errorEcho ${escapeShellArg "${job.name} was installed by toolctl; run \"toolctl uninstall ${job.name}\", and switch again"}
              exit 1
            fi
          ''
        )
      );

  # Until the links move, the old manifest and units say how to stop a daemon
  # that has been removed or cannot be changed in place.
  toolctlStopChanged = lib.hm.dag.entryBetween [ "linkGeneration" ] [ "writeBoundary" ] ''
    toolctlCli=(${toolctl})
    toolctlIsUp() { "''${toolctlCli[@]}" status ${config} "$1" &> /dev/null; }
    toolctlStopped=" "
    toolctlChanged=()
    toolctlRemoved=()
    if [[ -r ${escapeShellArg fixedPartsPath} ]]; then
      while read -r -u 3 toolctlName toolctlHash; do
        [[ ${escapeShellArg " ${toString (lib.mapAttrsToList (name: hash: "${name} ${hash}") fixedParts)} "} != *" $toolctlName $toolctlHash "* ]] || continue
        [[ ${escapeShellArg " ${toString (builtins.attrNames fixedParts)} "} == *" $toolctlName "* ]] || toolctlRemoved+=("$toolctlName")
        if toolctlIsUp "$toolctlName"; then
          toolctlStopped+="$toolctlName "
          [[ ${escapeShellArg " ${toString overlapping} "} != *" $toolctlName "* ]] ||
            warnEcho "toolctl cannot overlap the restart of $toolctlName, since the change needs a new unit"
        fi
        toolctlChanged+=("$toolctlName")
      done 3< ${escapeShellArg fixedPartsPath}
    fi
    # One command stops dependants first. A timer could otherwise start its need again.
    if (( ''${#toolctlChanged[@]} )); then
      run "''${toolctlCli[@]}" stop ${config} "''${toolctlChanged[@]}" ||
        warnEcho 'toolctl could not stop every changed daemon; see "toolctl status --all"'
    fi
  '';

  # An agent needs the links as soon as it is loaded. launchd would also create
  # its log readable by all.
  ${if enable && isDarwin then "toolctlPrepareAgents" else null} =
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

  # A stop keeps the roots of an installed daemon, and this one was installed then.
  toolctlClearRoots = lib.hm.dag.entryAfter [ "toolctlStopChanged" "linkGeneration" ] ''
    for toolctlName in "''${toolctlRemoved[@]}"; do
      run rm -rf ${escapeShellArg "${environment.TOOLCTL_STATE_DIR}/toolctl"}/"$toolctlName"/roots ||
        warnEcho "toolctl could not remove the garbage-collection roots of $toolctlName"
    done
  '';

  # The names are given, since a command without any would mean the default group.
  ${if jobs != { } then "toolctlRestart" else null} =
    lib.hm.dag.entryAfter [ "linkGeneration" "reloadSystemd" "setupLaunchAgents" ]
      (
        optionalString (!isDarwin) (eachJob resume)
        + ''
          run "''${toolctlCli[@]}" restart --if-stale ${config} ${escapeShellArgs names} ||
            warnEcho 'toolctl could not bring every daemon up to date; see "toolctl status"'
        ''
      );

  ${if jobs != { } then "toolctlWarnings" else null} = lib.hm.dag.entryAfter [ "toolctlRestart" ] ''
    while IFS= read -r toolctlWarning; do
      warnEcho "$toolctlWarning"
    done < ${warningsPath}
  '';
}
