package launchd

import (
	"encoding/json"
	"errors"
	"fmt"
	"maps"
	"math"
	"reflect"
	"slices"
	"unicode/utf8"

	"github.com/toolctl-dev/toolctl"
)

const environmentKey = "EnvironmentVariables"

// addExtraKeys lays a Spec's own plist keys over the generated ones.
func addExtraKeys(keys, extra dict) error {
	for _, key := range slices.Sorted(maps.Keys(extra)) {
		if err := addExtraKey(keys, key, extra[key]); err != nil {
			return &toolctl.SpecError{Key: "launchd." + key, Err: err}
		}
	}
	return nil
}

func addExtraKey(keys dict, key string, given any) error {
	if err := checkKey(key); err != nil {
		return err
	}
	value, err := plain(given)
	if err != nil {
		return err
	}
	switch key {
	case "Label":
		return errors.New("is how the job is found again; rename the daemon instead")
	case "Program", "ProgramArguments":
		return errors.New("would replace the process that supervises the daemon; set command instead")
	case "WorkingDirectory":
		return errors.New("would not reach the program; set dir instead")
	case "Sockets", "inetdCompatibility":
		return errors.New("would not reach the program; set sockets instead")
	case environmentKey:
		env, ok := value.(dict)
		if !ok {
			return errors.New("is a table of names and strings; write it as one")
		}
		generated, _ := keys[key].(dict)
		for _, name := range slices.Sorted(maps.Keys(env)) {
			if _, ok := env[name].(string); !ok {
				return fmt.Errorf("launchd would ignore %q, which is not a string; put its value in quotes", name)
			}
			if _, taken := generated[name]; taken {
				return fmt.Errorf("%s is set by toolctl; remove it", name)
			}
		}
		maps.Copy(env, generated)
	}
	keys[key] = value
	return nil
}

// plain copies a value into the types of a plist, and refuses what the encoder
// would silently drop or alter.
func plain(value any) (any, error) {
	if number, ok := value.(json.Number); ok {
		if n, err := number.Int64(); err == nil {
			return n, nil
		}
		f, err := number.Float64()
		if err != nil {
			return nil, err
		}
		return plainFloat(f)
	}
	switch v := reflect.ValueOf(value); {
	case v.Kind() == reflect.String:
		return v.String(), checkText(v.String())
	case v.Kind() == reflect.Bool:
		return v.Bool(), nil
	case v.CanInt():
		return v.Int(), nil
	case v.CanUint():
		return v.Uint(), nil
	case v.CanFloat():
		return plainFloat(v.Float())
	case v.Kind() == reflect.Slice:
		items := make([]any, v.Len())
		for i := range items {
			var err error
			if items[i], err = plain(v.Index(i).Interface()); err != nil {
				return nil, fmt.Errorf("item %d: %w", i+1, err)
			}
		}
		return items, nil
	case v.Kind() == reflect.Map && v.Type().Key().Kind() == reflect.String:
		entries := dict{}
		for key, entry := range v.Seq2() {
			entries[key.String()] = entry.Interface()
		}
		return plainDict(entries)
	}
	return nil, fmt.Errorf("a plist cannot hold a value of type %T; use strings, booleans, numbers, arrays and tables", value)
}

func plainDict(entries dict) (dict, error) {
	copied := dict{}
	for _, key := range slices.Sorted(maps.Keys(entries)) {
		err := checkKey(key)
		if err == nil {
			copied[key], err = plain(entries[key])
		}
		if err != nil {
			return nil, fmt.Errorf("%q: %w", key, err)
		}
	}
	return copied, nil
}

// plainFloat makes whole numbers integers: launchd's keys take those, and a
// Spec that has been through JSON no longer knows the difference.
func plainFloat(f float64) (any, error) {
	switch {
	case math.IsNaN(f) || math.IsInf(f, 0):
		return nil, errors.New("is not a finite number; give one")
	case f == math.Trunc(f) && math.Abs(f) < 1<<63:
		return int64(f), nil
	}
	return f, nil
}

func checkKey(key string) error {
	if key == "" {
		return errors.New("a key is empty; name it")
	}
	return checkText(key)
}

// checkText refuses what XML 1.0 has no way to write. The text may be a secret,
// so the error does not quote it.
func checkText(text string) error {
	if !utf8.ValidString(text) {
		return errors.New("holds invalid UTF-8, which a plist cannot carry; remove it")
	}
	for _, r := range text {
		if r < ' ' && r != '\t' && r != '\n' && r != '\r' || r == 0xFFFE || r == 0xFFFF {
			return fmt.Errorf("holds the character %U, which a plist cannot carry; remove it", r)
		}
	}
	return nil
}
