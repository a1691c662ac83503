# packaging/build sets the variables, and runs nfpm in an archive's directory.
name: toolctl
arch: ${ARCH}
platform: linux
version: ${VERSION}
version_schema: none
release: "1"
section: admin
priority: optional
maintainer: ${MAINTAINER}
homepage: https://github.com/toolctl-dev/toolctl
license: MIT
description: |
  ${DESCRIPTION}
  toolctl starts a program once, waits until it serves, and restarts it when it
  fails or has changed. The daemon is a socket-activated systemd user unit
  where there is a user manager, and a detached process where there is none.
rpm:
  buildhost: reproducible
contents:
  - src: toolctl
    dst: /usr/bin/toolctl
  - src: toolctl.1.gz
    dst: /usr/share/man/man1/toolctl.1.gz
  - src: README.md
    dst: /usr/share/doc/toolctl/README.md
  - src: completions/toolctl.bash
    dst: /usr/share/bash-completion/completions/toolctl
  - src: completions/toolctl.fish
    dst: /usr/share/fish/vendor_completions.d/toolctl.fish

  - src: completions/toolctl.zsh
    dst: /usr/share/zsh/vendor-completions/_toolctl
    packager: deb
  - src: copyright
    dst: /usr/share/doc/toolctl/copyright
    packager: deb
  - src: changelog.gz
    dst: /usr/share/doc/toolctl/changelog.Debian.gz
    packager: deb
  - src: lintian-overrides
    dst: /usr/share/lintian/overrides/toolctl
    packager: deb

  - src: completions/toolctl.zsh
    dst: /usr/share/zsh/site-functions/_toolctl
    packager: rpm
  - src: LICENSE
    dst: /usr/share/licenses/toolctl/LICENSE
    type: license
    packager: rpm
