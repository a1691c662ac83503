{
  lib,
  stdenv,
  buildGo126Module,
  installShellFiles,
  revision ? null,
}:

let
  version = "0-unstable" + lib.optionalString (revision != null) "-${revision}";

  # Every Go file of the module stays, tests too: their imports shape vendorHash.
  leftOut = map (name: toString ../. + "/${name}") [
    ".git"
    "bench"
    "bin"
    "dist"
    "result"
  ];
in
buildGo126Module {
  pname = "toolctl";
  inherit version;

  src = builtins.path {
    name = "toolctl-source";
    path = ../.;
    filter = path: _: !builtins.elem path leftOut;
  };

  # "nix/vendor-hash --update" rewrites this line.
  vendorHash = "sha256-N8WQljkxnN7rdSTQPg1I8borGjdWnEQBlFcOlnUGM3Y=";

  subPackages = [ "cmd/toolctl" ];
  env.CGO_ENABLED = 0;
  tags = [ "urfave_cli_no_docs" ];
  ldflags = [
    "-s"
    "-w"
    "-X github.com/toolctl-dev/toolctl/internal/cli.version=${version}"
  ];

  # The tests need a service manager and a Nix store of their own.
  doCheck = false;

  nativeBuildInputs = [ installShellFiles ];
  postInstall = lib.optionalString (stdenv.buildPlatform.canExecute stdenv.hostPlatform) ''
    for kind in bash fish zsh; do
      "$out/bin/toolctl" completion "$kind" > "toolctl.$kind"
    done
    installShellCompletion toolctl.bash toolctl.fish toolctl.zsh
    "$out/bin/toolctl" manual man > toolctl.1
    installManPage toolctl.1
  '';

  meta = {
    description = "Background daemons as systemd user units, launchd jobs or detached processes";
    homepage = "https://github.com/toolctl-dev/toolctl";
    license = lib.licenses.mit;
    mainProgram = "toolctl";
    platforms = lib.platforms.linux ++ lib.platforms.darwin;
  };
}
