package proc

import (
	"encoding/binary"
	"slices"
	"strconv"
	"strings"
)

// procStat holds the fields of Linux's /proc/PID/stat that matter here.
type procStat struct {
	state                   byte
	parent, group, threads  int
	start                   uint64
	residentPages, ownTicks uint64
	reapedTicks             uint64 // processor time of the children waited for
}

func parseStat(line string) (procStat, bool) {
	// The command's name comes before, and may hold spaces and brackets.
	fields := strings.Fields(line[strings.LastIndexByte(line, ')')+1:])
	const first = 3 // proc(5) numbers the state 3
	if len(fields) <= 24-first {
		return procStat{}, false
	}
	ok := true
	field := func(n int) int64 {
		value, err := strconv.ParseInt(fields[n-first], 10, 64)
		ok = ok && err == nil
		return value
	}
	st := procStat{
		state:         fields[0][0],
		parent:        int(field(4)),
		group:         int(field(5)),
		residentPages: uint64(field(24)),
		ownTicks:      uint64(field(14) + field(15)),
		reapedTicks:   uint64(field(16) + field(17)),
		threads:       int(field(20)),
		start:         uint64(field(22)),
	}
	return st, ok
}

// parseProcArgs reads macOS's kern.procargs2: a count of arguments, the
// program's path, padding, the arguments, then the variables.
func parseProcArgs(data []byte) (args, env []string) {
	if len(data) < 4 {
		return nil, nil
	}
	argc := binary.NativeEndian.Uint32(data)
	_, rest, _ := strings.Cut(string(data[4:]), "\x00")
	words := strings.Split(strings.TrimLeft(rest, "\x00"), "\x00")
	if uint64(argc) > uint64(len(words)) {
		return nil, nil
	}
	env = append(words[argc:], "")
	return words[:argc], env[:slices.Index(env, "")]
}
