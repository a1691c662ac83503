package schedule

import (
	"os"
	"regexp"
	"strings"
	"time"
)

// CallerZone returns the time zone that $TZ names, such as "Europe/Berlin". It returns "", which
// stands for the machine's zone, if $TZ is not such a name.
func CallerZone() string {
	name := strings.TrimPrefix(os.Getenv("TZ"), ":")
	if _, after, isPath := strings.Cut(name, "/zoneinfo/"); isPath {
		name = after
	}
	if !IsZone(name) {
		return ""
	}
	return name
}

// IsZone reports whether name is in the time zone database, and can be written in a timer unit.
func IsZone(name string) bool {
	if plain, _ := regexp.MatchString(`^[A-Z][\w+/-]*$`, name); !plain || name == "Local" {
		return false
	}
	_, err := time.LoadLocation(name)
	return err == nil
}

// Zone returns the named time zone, or for "" the machine's. Unlike time.Local, that ignores $TZ and
// follows a change of zone while the process runs.
func Zone(name string) *time.Location {
	if zone, err := time.LoadLocation(name); name != "" && err == nil {
		return zone
	}
	data, _ := os.ReadFile("/etc/localtime")
	if zone, err := time.LoadLocationFromTZData("Local", data); err == nil {
		return zone
	}
	return time.UTC
}
