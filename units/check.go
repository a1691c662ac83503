package units

import (
	"errors"
	"fmt"
	"maps"
	"path"
	"slices"
	"strings"
	"unicode"
	"unicode/utf8"

	"github.com/toolctl-dev/toolctl"
)

// maxText keeps a line below systemd's limit of 1 MiB even if every byte is
// escaped, and an argument below the kernel's of 128 KiB.
const maxText = 100_000

// check refuses whatever a unit could not carry unchanged.
func (s Service) check() error {
	if err := s.Spec.Validate(); err != nil {
		return err
	}
	if err := errors.Join(checkArgv(s.Argv), checkTimeZone(s.TimeZone)); err != nil {
		return err
	}
	for _, name := range slices.Sorted(maps.Keys(s.Env)) {
		if name == "" || unicode.IsDigit(rune(name[0])) || !onlyAlnumOr(name, "_") {
			return fmt.Errorf("%q is not a variable name; use letters, digits and _, and no digit first", name)
		}
		if err := checkText(s.Env[name]); err != nil {
			return fmt.Errorf("the value of %s %w", name, err)
		}
	}
	if s.User != "" && !s.System {
		return errors.New("only a system unit can run as another user; ask for a system unit, or name no user")
	}
	if !onlyAlnumOr(s.User, "_-.@") || strings.HasPrefix(s.User, "-") {
		return fmt.Errorf("%q is not a user name that systemd accepts; use the account's name or number", s.User)
	}
	for _, name := range s.Spec.SocketNames() {
		if err := checkLine(s.Spec.Sockets[name].String()); err != nil {
			return &toolctl.SpecError{Key: "sockets." + name, Err: err}
		}
	}
	return checkPassthrough(s.Spec)
}

func checkArgv(argv []string) error {
	if len(argv) == 0 || !path.IsAbs(argv[0]) || strings.HasSuffix(argv[0], "/") {
		return errors.New("a unit's command must start with the absolute path of a program")
	}
	if err := checkText(strings.Join(argv, " ")); err != nil {
		return fmt.Errorf("the unit's command %w", err)
	}
	return nil
}

func checkPassthrough(spec toolctl.Spec) error {
	for _, section := range slices.Sorted(maps.Keys(spec.Systemd)) {
		if !slices.Contains(sectionNames(), section) {
			return &toolctl.SpecError{Key: "systemd." + section, Err: fmt.Errorf("is not a section; use one of %q", sectionNames())}
		}
		if section == "Timer" && len(spec.Systemd[section]) > 0 && !spec.Scheduled() {
			return &toolctl.SpecError{Key: "systemd.Timer", Err: errors.New("there is no timer to apply it to; give the task a schedule, or remove it")}
		}
		for _, key := range slices.Sorted(maps.Keys(spec.Systemd[section])) {
			var err error
			switch {
			case key == "" || !onlyAlnumOr(key, "-_"):
				err = errors.New("is not the name of a directive; write it as systemd does, such as Nice")
			case section == "Socket" && len(spec.Sockets) == 0:
				err = errors.New("there is no socket to apply it to; declare one in sockets, or remove it")
			case section == "Install" && key != "WantedBy" && key != "RequiredBy":
				err = errors.New("cannot be installed; use WantedBy or RequiredBy")
			}
			for _, value := range spec.Systemd[section][key] {
				if err == nil {
					err = checkLine(strings.TrimRight(value, " "))
				}
				if err == nil && section == "Install" && !onlyAlnumOr(value, `:-_.\@ `) {
					err = fmt.Errorf(`%q is not a unit's name; write one such as "graphical-session.target"`, value)
				}
			}
			if err != nil {
				return &toolctl.SpecError{Key: "systemd." + section + "." + key, Err: err}
			}
		}
	}
	return nil
}

// checkLine is for the values of directives that know no quoting.
func checkLine(value string) error {
	if strings.ContainsFunc(value, unicode.IsControl) || strings.HasSuffix(value, `\`) || strings.HasSuffix(value, " ") {
		return fmt.Errorf("%q holds a control character or ends in a space or a backslash, which a line of a unit file cannot; remove it", value)
	}
	return checkText(value)
}

func checkText(s string) error {
	if !utf8.ValidString(s) || strings.ContainsRune(s, 0) || strings.ContainsFunc(s, isNoncharacter) {
		return errors.New("holds a NUL byte or invalid UTF-8, which systemd cannot carry; rename or encode it")
	}
	if len(s) > maxText {
		return fmt.Errorf("has %d bytes and may have %d; pass it in a file", len(s), maxText)
	}
	return nil
}

// isNoncharacter reports the code points that Go counts as valid UTF-8 and
// systemd does not.
func isNoncharacter(r rune) bool { return r >= 0xfdd0 && r <= 0xfdef || r&0xfffe == 0xfffe }

func onlyAlnumOr(s, others string) bool {
	return !strings.ContainsFunc(s, func(r rune) bool {
		return r >= utf8.RuneSelf || !unicode.IsLetter(r) && !unicode.IsDigit(r) && !strings.ContainsRune(others, r)
	})
}
