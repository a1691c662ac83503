# Mistakes that toolctl cannot see in the manifest, or that it only warns of.
{
  lib,
  isDarwin,
  config,
  entries,
  isDisabled,
}:

let
  manager = if isDarwin then "launchd" else "systemd.user";
  hasManager = if isDarwin then config.launchd.enable else config.systemd.user.enable;

  ofEntry =
    kind: name: entry:
    let
      option = "services.toolctl.${kind}.${name}";
    in
    [
      {
        assertion = isDarwin || !(entry.systemd.Service ? ExecStart);
        message = "${option}.systemd.Service.ExecStart would replace toolctl's launcher. Use ${option}.command.";
      }
    ]
    ++ map (need: {
      assertion = !isDisabled need;
      message = "${option} needs ${need}, which is disabled. Enable it, or remove it from ${option}.needs.";
    }) entry.needs;
in
[
  {
    assertion = hasManager || entries.daemons // entries.tasks == { };
    message = "services.toolctl runs its daemons as services, and ${manager}.enable is false. Enable it, or declare the daemons in a toolctl.toml.";
  }
]
++ lib.concatMap (kind: builtins.concatLists (lib.mapAttrsToList (ofEntry kind) entries.${kind})) (
  builtins.attrNames entries
)
