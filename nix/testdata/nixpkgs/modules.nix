# Stands in for the module system: options with types, defaults and merging.
lib:

with builtins;

let
  kind = value: if isAttrs value then value._type or null else null;
  fail = path: problem: throw "The option `${concatStringsSep "." path}' ${problem}.";

  # The definitions of one attribute. A condition is looked at only at an option.
  definitionsOf =
    name:
    concatMap (
      set:
      if kind set == "if" then
        map (lib.mkIf set.condition) (definitionsOf name [ set.content ])
      else if kind set == "merge" then
        definitionsOf name set.contents
      else
        lib.optional (set ? ${name}) set.${name}
    );
  namesIn = set: if kind set == "if" then namesIn set.content else if kind set == "merge" then concatMap namesIn set.contents else attrNames set;
  inForce = concatMap (value: if kind value == "if" then lib.optionals value.condition (inForce [ value.content ]) else [ value ]);

  merge =
    path: type: definitions:
    let
      ranked = partition (value: kind value == "default") (inForce definitions);
      values = if ranked.wrong != [ ] then ranked.wrong else map (value: value.content) ranked.right;
    in
    if values == [ ] then
      fail path "has no value"
    else if all type.check values then
      type.merge path values
    else
      fail path "is not of type `${type.description}'";

  evaluate =
    path: options: definitions:
    let
      unknown = filter (name: !options ? ${name}) (concatMap namesIn definitions);
    in
    if kind options == "option" then
      merge path options.type (if inForce definitions == [ ] && options ? default then [ options.default ] else definitions)
    else if unknown != [ ] then
      fail (path ++ [ (head unknown) ]) "does not exist"
    else
      mapAttrs (name: below: evaluate (path ++ [ name ]) below (definitionsOf name definitions)) options;

  scalar = description: check: {
    inherit description check;
    getSubOptions = _: { };
    merge = path: values: if all (value: value == head values) (tail values) then head values else fail path "has conflicting values";
  };
in
{
  mkOption = { type, description ? null, default ? null, defaultText ? null, example ? null }@option: option // { _type = "option"; };
  mkEnableOption = what: lib.mkOption { type = lib.types.bool; default = false; description = "Whether to enable ${what}."; };
  mkIf = condition: content: { _type = "if"; inherit condition content; };
  mkMerge = contents: { _type = "merge"; inherit contents; };
  mkDefault = content: { _type = "default"; inherit content; };
  literalExpression = text: { inherit text; };

  evalModules =
    { modules, specialArgs }:
    let
      load =
        source:
        let
          body = if isPath source then import source else source;
          module = if isFunction body then body (specialArgs // { inherit config; }) else body;
        in
        [ module ] ++ concatMap load (module.imports or [ ]);
      loaded = concatMap load modules;
      options = foldl' (all: module: all // module.options or { }) { } loaded;
      config = evaluate [ ] options (map (module: module.config or (removeAttrs module [ "imports" "options" ])) loaded);
    in
    { inherit options config; };

  types = rec {
    anything = scalar "anything" (_: true);
    bool = scalar "boolean" isBool;
    str = scalar "string" isString;
    int = scalar "integer" isInt;
    number = scalar "number" (value: isInt value || isFloat value);
    ints.positive = scalar "positive integer" (value: isInt value && value > 0);
    ints.unsigned = scalar "unsigned integer" (value: isInt value && value >= 0);
    port = scalar "port" (value: ints.unsigned.check value && value < 65536);
    package = scalar "package" (value: value.type or null == "derivation");
    path = scalar "absolute path" (value: isPath value || value ? outPath || isString value && lib.hasPrefix "/" value);
    enum = words: scalar "one of ${toJSON words}" (value: elem value words);
    strMatching = pattern: scalar "string matching ${pattern}" (value: isString value && match pattern value != null);

    either = a: b: {
      description = "${a.description} or ${b.description}";
      check = value: a.check value || b.check value;
      merge = path: values: merge path (if all a.check values then a else b) values;
      getSubOptions = _: { };
    };
    oneOf = types: foldl' either (head types) (tail types);
    nullOr = type: either (scalar "null" isNull) type // { inherit (type) getSubOptions; };
    listOf = item: {
      description = "list of ${item.description}";
      check = isList;
      inherit (item) getSubOptions;
      merge = path: lists: map (value: merge path item [ value ]) (concatLists lists);
    };
    nonEmptyListOf = item: listOf item // { check = value: isList value && value != [ ]; };
    attrsOf = item: {
      description = "attribute set of ${item.description}";
      check = isAttrs;
      merge = path: sets: zipAttrsWith (name: merge (path ++ [ name ]) item) sets;
      inherit (item) getSubOptions;
    };
    submodule = { options }: {
      description = "submodule";
      check = isAttrs;
      merge = path: evaluate path options;
      getSubOptions = _: options;
    };
  };
}
