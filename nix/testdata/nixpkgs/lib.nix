# Stands in for the functions of nixpkgs' lib that toolctl calls.
with builtins;

let
  lib = import ./modules.nix lib // rec {
    inherit concatMap concatStringsSep mapAttrs;

    optional = condition: item: optionals condition [ item ];
    optionals = condition: items: if condition then items else [ ];
    optionalAttrs = condition: attrs: if condition then attrs else { };
    optionalString = condition: text: if condition then text else "";
    toList = value: if isList value then value else [ value ];
    unique = foldl' (seen: item: seen ++ optional (!elem item seen) item) [ ];
    last = items: elemAt items (length items - 1);
    min = a: b: if a < b then a else b;
    max = a: b: if a > b then a else b;

    mapAttrsToList = f: attrs: attrValues (mapAttrs f attrs);
    concatMapAttrs = f: attrs: foldl' (a: b: a // b) { } (mapAttrsToList f attrs);
    filterAttrs = keep: attrs: removeAttrs attrs (filter (name: !keep name attrs.${name}) (attrNames attrs));
    genAttrs = names: f: listToAttrs (map (name: { inherit name; value = f name; }) names);

    concatMapStrings = f: items: concatStringsSep "" (map f items);
    hasPrefix = prefix: text: substring 0 (stringLength prefix) text == prefix;
    removePrefix = prefix: text: if hasPrefix prefix text then substring (stringLength prefix) (-1) text else text;
    removeSuffix =
      suffix: text:
      let
        rest = substring 0 (max 0 (stringLength text - stringLength suffix)) text;
      in
      if rest + suffix == text then rest else text;
    escapeShellArg = word: "'${replaceStrings [ "'" ] [ "'\\''" ] (toString word)}'";
    escapeShellArgs = words: toString (map escapeShellArg words);

    getExe = package: "${package}/bin/${package.meta.mainProgram}";
    licenses.mit.spdxId = "MIT";
    platforms = {
      linux = [ "aarch64-linux" "x86_64-linux" ];
      darwin = [ "aarch64-darwin" "x86_64-darwin" ];
    };
  };
in
lib
