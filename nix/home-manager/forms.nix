# The type of each form of value in internal/cli/manifest/forms.go. A note is
# added to the description of the options that have that form.
{ lib }:

let
  inherit (lib) types;
  inherit (types)
    bool
    either
    enum
    oneOf
    str
    ;
  inherit (import ./values.nix { inherit lib; }) patterns;

  single = type: { inherit type; };
  list = type: {
    type = types.listOf type;
    default = [ ];
  };
  table = type: {
    type = types.attrsOf type;
    default = { };
  };

  matching = description: pattern: types.strMatching pattern // { inherit description; };
  duration = matching ''duration such as "500ms", "30s" or "1h30m"'' patterns.duration;
  # A relative path would be relative to the generated manifest.
  location = matching "string that starts with /, ~/ or $XDG_RUNTIME_DIR/" "(~|[$]XDG_RUNTIME_DIR)(/.*)?|/.*";
  path = either location types.path;
  text = either str types.path;
  address = either types.port (
    matching ''address such as "127.0.0.1:8080", "[::1]:8080", "udp://127.0.0.1:8125" or "~/api.sock"'' "(udp://)?((localhost|[0-9.]+|[[][0-9A-Fa-f:]+]):)?[0-9]+|(~|[$]XDG_RUNTIME_DIR)?/.+"
  );
in
{
  boolean = single bool;
  line = single (matching "line of text" "[^[:cntrl:]]+");
  word = single str;
  requestPath = single str;
  path = single path;
  location = single location;
  paths = list path;
  locations = list location // {
    note = "These are strings, so that the files stay out of the Nix store.";
  };
  variables = list str;
  command = single (either text (types.nonEmptyListOf (either text types.number))) // {
    note = "A package stands for its main program.";
  };
  names = list str;
  count = single types.ints.positive;
  keep = single types.ints.unsigned;
  retries = single (either (enum [ "forever" ]) types.ints.unsigned);
  duration = single duration;
  durationOrNever = single (either (enum [ "never" ]) duration);
  size = single (either types.ints.positive (matching ''size such as "10MB" or "512MiB"'' patterns.size));
  cores = single (either types.number (matching ''percentage such as "50%"'' "${patterns.number}%"));
  port = single (either types.port (matching ''"auto", or a range such as "20000-20999"'' "auto|[0-9]+-[0-9]+"));
  signal = single (matching ''signal name such as "TERM"'' "[A-Z]+[12]?");
  env =
    table (oneOf [
      text
      types.int
      bool
    ])
    // {
      note = "The values are in the Nix store, which all users can read.";
    };
  sockets = table address;
  section = table (oneOf [
    bool
    types.int
    text
    (types.listOf text)
  ]);
  plist = table types.anything;
}
