package cli

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"slices"
	"strconv"
	"strings"
	"time"

	"github.com/toolctl-dev/toolctl"
	"github.com/toolctl-dev/toolctl/internal/stalekey"
	"github.com/toolctl-dev/toolctl/internal/sys/files"
	"github.com/toolctl-dev/toolctl/units"
)

func (in *invocation) check(ctx context.Context) error {
	_, daemons, err := in.selected()
	if err != nil {
		return err
	}
	var failures []error
	for _, d := range daemons {
		failures = append(failures, in.report(in.cannot("launch", d, in.checkOne(ctx, d))))
	}
	return errors.Join(failures...)
}

func (in *invocation) checkOne(ctx context.Context, d *daemon) error {
	if err := d.Check(); err != nil {
		return err
	}
	rendered, err := d.Render(in.manager())
	if err != nil {
		return fmt.Errorf("%s would refuse it: %w", in.manager(), err)
	}
	warnings := watchWarnings(ctx, d.Spec().Watch)
	if len(d.Spec().Systemd) > 0 && filepath.Ext(rendered[0].Name) == ".service" {
		warnings = append(warnings, systemdWarnings(ctx, rendered)...)
	}
	for _, warning := range warnings {
		in.warn("%s: %s", d.label, warning)
	}
	if d.Spec().Scheduled() {
		in.result("%s: ok; the next runs are %s", d.label, in.nextRuns(d.Spec().Task.Schedule))
		return nil
	}
	in.result("%s: ok", d.label)
	return nil
}

// watchWarnings names the patterns that match nothing or cannot be read. They are
// not errors: a file may be created later.
func watchWarnings(ctx context.Context, patterns []string) (warnings []string) {
	for _, pattern := range patterns {
		key := stalekey.Compute(ctx, stalekey.Input{Spec: toolctl.Spec{Watch: []string{pattern}}})
		if i := slices.IndexFunc(key.Parts, func(p stalekey.Part) bool { return p.Error != "" }); i >= 0 {
			warnings = append(warnings, "watch: "+key.Parts[i].Error)
		} else if key.Watched[pattern] == 0 {
			warnings = append(warnings, "watch: "+pattern+" matches no file; check its spelling, unless the file comes later")
		}
	}
	return warnings
}

// systemdWarnings returns what systemd-analyze, if it is installed, reports about a
// service and its sockets. Only systemd knows which directives its version takes.
func systemdWarnings(ctx context.Context, rendered []units.File) (warnings []string) {
	analyze, err := exec.LookPath("systemd-analyze")
	if err != nil {
		return nil
	}
	dir, err := files.MkdirTemp("", "toolctl-check")
	if err != nil {
		return []string{"its systemd settings are unchecked: " + err.Error()}
	}
	defer os.RemoveAll(dir)
	ctx, cancel := context.WithTimeout(ctx, 30*time.Second)
	defer cancel()
	verify := exec.CommandContext(ctx, analyze, "--user", "--man=no", "verify")
	// It acts as a manager, which needs a runtime directory and must not share the real one's.
	verify.Env = append(os.Environ(), "XDG_RUNTIME_DIR="+dir, "SYSTEMD_LOG_LEVEL=info", "SYSTEMD_LOG_TARGET=console")
	verify.WaitDelay = time.Second
	for _, file := range rendered {
		path := filepath.Join(dir, file.Name)
		if err := files.WriteFile(path, file.Content, 0o600); err != nil {
			return []string{"its systemd settings are unchecked: " + err.Error()}
		}
		verify.Args = append(verify.Args, path)
	}
	out, err := verify.CombinedOutput()
	for line := range strings.Lines(string(out)) {
		if warning := rewordVerifyLine(strings.TrimSpace(line), rendered); warning != "" {
			warnings = append(warnings, warning)
		}
	}
	if err != nil && len(warnings) == 0 {
		return []string{fmt.Sprintf("its systemd settings are unchecked: systemd-analyze: %v: %s", err, bytes.TrimSpace(out))}
	}
	return warnings
}

// rewordVerifyLine rewords a line of systemd-analyze about one of the files, with the
// directive in place of its line number. For any other line it returns "".
func rewordVerifyLine(line string, rendered []units.File) string {
	if message, ok := strings.CutPrefix(line, rendered[0].Name+": "); ok {
		return "systemd says: " + message
	}
	// The first place counts: the message may name another.
	match := regexp.MustCompile(`(?s)/([^/:]+):(\d+): (.*)`).FindStringSubmatch(line)
	if match == nil {
		return ""
	}
	name, number, message := match[1], match[2], match[3]
	for _, file := range rendered {
		directives := strings.Split(strings.TrimSuffix(string(file.Content), "\n"), "\n")
		if n, _ := strconv.Atoi(number); file.Name == name && 0 < n && n <= len(directives) {
			return "systemd says of " + directives[n-1] + ": " + message
		}
	}
	return ""
}
