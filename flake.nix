{
  description = "Background daemons as systemd user units, launchd jobs or detached processes";

  inputs.nixpkgs.url = "github:NixOS/nixpkgs/nixos-26.05";

  outputs =
    { self, nixpkgs }:
    let
      systems = [
        "aarch64-darwin"
        "aarch64-linux"
        "x86_64-darwin"
        "x86_64-linux"
      ];
      forEachSystem = f: nixpkgs.lib.genAttrs systems (system: f nixpkgs.legacyPackages.${system});
      toolctlFor =
        pkgs:
        pkgs.callPackage ./nix/package.nix { revision = self.shortRev or self.dirtyShortRev or null; };
    in
    {
      packages = forEachSystem (pkgs: rec {
        toolctl = toolctlFor pkgs;
        default = toolctl;
      });

      apps = forEachSystem (pkgs: {
        default = {
          type = "app";
          program = nixpkgs.lib.getExe (toolctlFor pkgs);
        };
      });

      overlays.default = final: prev: { toolctl = toolctlFor final; };

      devShells = forEachSystem (pkgs: {
        default = pkgs.mkShell {
          packages = [
            pkgs.go_1_26
            pkgs.golangci-lint
            pkgs.gopls
          ];
        };
      });

      checks = forEachSystem (
        pkgs:
        import ./nix/checks.nix {
          inherit pkgs;
          inherit (self.lib) staleKey;
          toolctl = toolctlFor pkgs;
        }
      );

      # A file that holds the staleKey of a program or a package in the store.
      lib.staleKey =
        pkgs: program:
        pkgs.runCommand "stale-key" {
          nativeBuildInputs = [ (toolctlFor pkgs.buildPackages) ];
          inherit program;
        } ''toolctl key "$program" > "$out"'';

      homeModules.default =
        { lib, pkgs, ... }:
        {
          imports = [ ./nix/home-manager ];
          services.toolctl.package = lib.mkDefault (toolctlFor pkgs);
        };
    };
}
