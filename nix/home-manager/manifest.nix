# Writes daemons, tasks and groups as a manifest. Store paths in it stay references.
{ lib }:

let
  isTable = value: builtins.isAttrs value && !(value ? outPath);
  assignments =
    table:
    lib.mapAttrsToList (key: value: "${scalar key} = ${inline value}") (
      lib.filterAttrs (_: value: value != null) table
    );

  # TOML writes these as JSON does, but for the character DEL.
  scalar =
    value: builtins.replaceStrings [ (builtins.fromJSON ''"\u007f"'') ] [ "\\u007f" ] (builtins.toJSON value);

  inline =
    value:
    if isTable value then
      "{ ${lib.concatStringsSep ", " (assignments value)} }"
    else if builtins.isList value then
      "[${lib.concatStringsSep ", " (map inline value)}]"
    else
      scalar value;

  isEmpty = value: value == [ ] || isTable value && builtins.all isUnset (builtins.attrValues value);
  isUnset = value: value == null || value == { };

  # These are in the manifest even when empty, for toolctl to say what they lack.
  isProbe = key: key == "ready" || key == "health";

  section =
    kind: name: daemon:
    [
      ""
      "[${kind}.${scalar name}]"
    ]
    ++ assignments (lib.filterAttrs (key: value: isProbe key || !isEmpty value) daemon);
in
tables: groups:
lib.concatMapStrings (line: line + "\n") (
  [ "# Written by home-manager from services.toolctl." ]
  ++ lib.concatMap (kind: builtins.concatLists (lib.mapAttrsToList (section kind) tables.${kind})) (
    builtins.attrNames tables
  )
  ++ lib.optionals (groups != { }) ([ "\n[group]" ] ++ assignments groups)
)
