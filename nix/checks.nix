{
  pkgs,
  toolctl,
  staleKey,
}:

let
  check =
    name: script:
    pkgs.runCommand "toolctl-check-${name}" { nativeBuildInputs = [ toolctl ]; } ''
      ${script}
      touch "$out"
    '';

  # The salt changes the store path and nothing else.
  keyOf =
    salt: contents:
    staleKey pkgs (
      pkgs.runCommand "sample" { inherit salt contents; } ''echo "$contents in $out" > "$out"''
    );
in
{
  package = check "package" ''
    toolctl --version | grep -F ${toolctl.version}
    cd ${toolctl}/share
    test -s bash-completion/completions/toolctl.bash
    test -s fish/vendor_completions.d/toolctl.fish
    test -s zsh/site-functions/_toolctl
    test -s man/man1/toolctl.1*
  '';

  daemon = check "daemon" ''
    export HOME=$PWD TOOLCTL_BACKEND=detached
    toolctl start sleeper -- sleep 60
    toolctl status sleeper
    toolctl stop sleeper
  '';

  stale-key = check "stale-key" ''
    test "$(cat ${keyOf 1 "old"})" = "$(cat ${keyOf 2 "old"})"
    test "$(cat ${keyOf 1 "old"})" != "$(cat ${keyOf 1 "new"})"
  '';
}
