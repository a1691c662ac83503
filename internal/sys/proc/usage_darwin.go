package proc

import (
	"time"
	"unsafe"

	"golang.org/x/sys/unix"
)

// rusageInfo is rusage_info_v1, from <sys/resource.h>. Times are in Mach ticks.
type rusageInfo struct {
	_                      [16]byte
	user, system           uint64
	_                      [5]uint64
	footprint              uint64
	_                      [2]uint64
	childUser, childSystem uint64
	_                      [4]uint64
}

// usageOf is proc_pid_rusage. It returns zero for a process that has ended.
func usageOf(pid int) Usage {
	const sysProcInfo, callPIDRusage, version = 336, 9, 1
	var info rusageInfo
	if _, _, errno := unix.Syscall6(sysProcInfo, callPIDRusage, uintptr(pid), version, 0, uintptr(unsafe.Pointer(&info)), 0); errno != 0 {
		return Usage{}
	}
	perSecond, err := unix.SysctlUint64("hw.tbfrequency")
	if err != nil || perSecond == 0 {
		perSecond = uint64(time.Second) // as on Intel
	}
	ticks := info.user + info.system + info.childUser + info.childSystem
	return Usage{Memory: info.footprint, CPU: time.Duration(float64(ticks) / float64(perSecond) * float64(time.Second))}
}
