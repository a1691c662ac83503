name: ci
on: [push, pull_request]
permissions:
  contents: read
jobs:
  linux:
    runs-on: ubuntu-latest
    steps:
      - uses: actions/checkout@v4
        with: { fetch-depth: 0 } # the tests build the last release
      - uses: actions/setup-go@v5
        with: { go-version: "1.26" }
      - run: sudo -E env "PATH=$PATH" .ci/run
  packages:
    runs-on: ubuntu-latest
    steps:
      - uses: actions/checkout@v4
      - uses: actions/setup-go@v5
        with: { go-version: "1.26" }
      - run: sudo apt-get update && sudo apt-get install -y lintian rpm
      - run: sudo -E env "PATH=$PATH" packaging/check
  macos:
    runs-on: macos-latest
    steps:
      - uses: actions/checkout@v4
        with: { fetch-depth: 0 } # the tests build the last release
      - uses: actions/setup-go@v5
        with: { go-version: "1.26" }
      # Without CI, a test that needs the stand-in or systemd may skip.
      - run: env -u CI make test-macos
