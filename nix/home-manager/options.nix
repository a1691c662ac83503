# One option for each key of the manifest, read from its schema. What is null or
# empty is left out of the manifest, so toolctl's own default applies.
{ lib }:

let
  inherit (lib) types;
  schema = builtins.fromJSON (builtins.readFile ../../docs/toolctl.schema.json);
  forms = import ./forms.nix { inherit lib; };

  # Gives a type, and a default if the type has an empty value.
  formOf =
    node:
    if node ? allOf then
      forms.${baseNameOf (builtins.head node.allOf)."$ref"}
    else if node ? enum then
      { type = types.enum node.enum; }
    else if node ? anyOf then
      let
        choices = map (choice: (formOf choice).type) node.anyOf;
      in
      # oneOf hides the options of a table, which comes last, from generated docs.
      {
        type = types.oneOf choices // {
          inherit (lib.last choices) getSubOptions;
        };
      }
    else
      { type = types.submodule { options = optionsOf node; }; }
      # A table that must name a probe cannot be empty.
      // lib.optionalAttrs (!node ? oneOf) { default = { }; };

  option =
    required: node:
    let
      form = formOf node;
    in
    lib.mkOption (
      {
        inherit (form) type;
        description = node.description + lib.optionalString (form ? note) " ${form.note}";
      }
      // (
        if required then
          { }
        else if form ? default then
          { inherit (form) default; }
        else if builtins.isBool (node.default or null) then
          { inherit (node) default; }
        else
          {
            type = types.nullOr form.type;
            default = null;
          }
      )
    );

  optionsOf = node: lib.mapAttrs (name: option (builtins.elem name node.required or [ ])) node.properties;
in
lib.mapAttrs (_: optionsOf) { inherit (schema.definitions) daemon task; }
