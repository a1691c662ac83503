# Stands in for the packages and builders that toolctl uses of nixpkgs. Builds
# run the machine's own tools. The test puts ./toolctl, ./built.json and
# ./redis-server here.
{
  system ? builtins.currentSystem,
  # Whether to claim to be macOS. Builds are for system all the same.
  isDarwin ? builtins.match ".*-darwin" system != null,
}:

let
  lib = import ./lib.nix;
  built = builtins.fromJSON (builtins.readFile ./built.json);
  placeholder = name: pkgs.runCommand name { } ''mkdir "$out"'';

  pkgs = rec {
    inherit lib;
    buildPackages = pkgs;
    stdenv = {
      hostPlatform = { inherit isDarwin; };
      buildPlatform.canExecute = _: true;
    };

    callPackage =
      file: arguments:
      let
        function = import file;
      in
      function (builtins.intersectAttrs (builtins.functionArgs function) pkgs // arguments);

    # Without the exit, Nix at times kills a builder that has finished.
    runCommand =
      name: attributes: script:
      derivation (
        attributes
        // {
          inherit name system;
          builder = "/bin/bash";
          args = [ "-euc" "set -o pipefail\n${script}\nexit 0" ];
          PATH = lib.concatMapStrings (input: "${input}/bin:") (attributes.nativeBuildInputs or [ ]) + "/usr/bin:/bin";
        }
      );
    writeShellScriptBin =
      name: text:
      runCommand name { inherit text; } ''
        mkdir -p "$out/bin"
        printf '#!/bin/sh\n%s\n' "$text" > "$out/bin/${name}"
        chmod +x "$out/bin/${name}"
      ''
      // { meta.mainProgram = name; };
    writeText = name: text: runCommand name { inherit text; } ''printf %s "$text" > "$out"'';

    # It compiles nothing, and insists that the package asks for what the test has built.
    buildGo126Module =
      { pname, version, src, vendorHash, subPackages, tags, env, ldflags, doCheck, nativeBuildInputs, postInstall, meta }:
      assert env.CGO_ENABLED == 0 && subPackages == [ built.package ] && builtins.elem built.ldflag ldflags;
      runCommand "${pname}-${version}" { inherit version src nativeBuildInputs; } ''
        test -f "$src/go.mod"
        install -D ${./toolctl} "$out/bin/${pname}"
        installManPage() { install -D -m 444 "$1" "$out/share/man/man1/$1"; }
        installShellCompletion() {
          for file; do
            case $file in
              *.bash) install -D "$file" "$out/share/bash-completion/completions/$file" ;;
              *.fish) install -D "$file" "$out/share/fish/vendor_completions.d/$file" ;;
              *.zsh) install -D "$file" "$out/share/zsh/site-functions/_''${file%.zsh}" ;;
              *) return 1 ;;
            esac
          done
        }
        ${postInstall}
      ''
      // { inherit meta; };

    mkShell = { packages }: runCommand "shell" { nativeBuildInputs = packages; outputs = [ "out" ]; } ''touch "$out"'';
    redis = runCommand "redis" { } ''install -D ${./redis-server} "$out/bin/redis-server"'';
    installShellFiles = placeholder "install-shell-files";
    go_1_26 = placeholder "go";
    golangci-lint = placeholder "golangci-lint";
    gopls = placeholder "gopls";
  };
in
pkgs
