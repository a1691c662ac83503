GO ?= go

.PHONY: generate build demo test test-systemd test-macos test-like-macos chaos lint bench

# The tag leaves out a Markdown renderer that toolctl does not use, and its start-up time.
build:
	CGO_ENABLED=0 $(GO) build -tags urfave_cli_no_docs -o bin/toolctl ./cmd/toolctl

# The schema and the key reference, from internal/cli/manifest/keys.go.
generate:
	$(GO) generate ./internal/cli/manifest

# The README's session.
demo: build
	@scripts/readme-session bin/toolctl

test:
	CGO_ENABLED=1 $(GO) test -race -vet=off -timeout 20m ./...

# The systemd tests in booted Debian systems with systemd 247, 252, 257 and 262. It needs root and debootstrap.
SUITES ?= bullseye bookworm trixie sid
SYSTEMD_TESTS = Systemctl|InstallChanges|FailedInstall|HandedToItsUnit|EnabledDaemon|Limits|Reload$$|Paced|DiesEarly|Credentials|SessionEnv|DropIn|AutostartNever|Unenforced|SpecialCharactersArrive|FirstConnection|KillsRefuse|EarlyExit|ManagerReplaces|StopEndsEvery|SpawnedProcess|UpgradeAdopts|UnusableState|ArmedSchedule|ScheduleFires|ScheduleCatchesUp|UDPSocketStarts|OverlapDrains|ExecStartP|MissingCommand
test-systemd: $(SUITES:%=test-systemd-%)
test-systemd-%:
	TOOLCTL_TEST_SUITE=$* CGO_ENABLED=0 $(GO) test -count 1 ./units ./internal/backend/systemd ./e2e/booted
	TOOLCTL_TEST_SUITE=$* CGO_ENABLED=0 $(GO) test -count 1 -run '($(SYSTEMD_TESTS))/^(transient|installed)' ./e2e

# Every test that a Mac can run, against its own launchd. Its usual TMPDIR is too long for sockets,
# and with CI set, a test that needs a Linux program would fail and not be skipped.
test-macos:
	CI= TMPDIR=/private/tmp TOOLCTL_TEST_AGENTS=1 TOOLCTL_TEST_REAL_LAUNCHD=1 $(GO) test -p 1 -timeout 60m $$($(GO) list ./... | grep -v '/nix$$')

# On Linux: the code paths and limits of macOS, with bash as /bin/sh, detached and against the launchd stand-in.
TESTENV_SH ?= /bin/bash
SKIP_LIKE_MACOS ?= ^$$
test-like-macos:
	TESTENV_SH=$(TESTENV_SH) CGO_ENABLED=0 $(GO) test -tags likemacos -vet=off -timeout 20m -skip '^Test(Chaos|Soak|Upgrade)|$(SKIP_LIKE_MACOS)' \
		./e2e ./supervisor/spawn ./internal/sys/proc ./internal/sys/sockets ./internal/host/fdstore

chaos:
	TOOLCTL_TEST_LONG=1 $(GO) test -count 1 -timeout 2h -v -run 'Chaos|Soak|UpgradesUnderTraffic' ./e2e

# Programs that tests build, which ./... leaves out.
lint: FIXTURES = $(sort $(dir $(shell find . -path ./bench -prune -o -path '*/testdata/*' -name main.go -print)))
lint: export CGO_ENABLED = 0
# Fewer collections, and no optimising of code that is never run, each save over a third of the time.
lint: export GOGC = 400
lint: UNOPTIMISED = -gcflags='all=-N -l -dwarf=false'
lint:
	golangci-lint run ./... $(FIXTURES)
	cd bench && golangci-lint run ./...
	GOOS=linux $(GO) vet ./... $(FIXTURES)
	GOOS=darwin GOARCH=arm64 $(GO) vet $(UNOPTIMISED) ./... $(FIXTURES)
	GOOS=darwin GOARCH=arm64 $(GO) build $(UNOPTIMISED) -o /dev/null ./cmd/toolctl

bench:
	cd bench && $(GO) run .
