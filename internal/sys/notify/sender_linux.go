package notify

import (
	"fmt"
	"os"
	"strings"
	"syscall"
)

// receiveFlags has received descriptors marked close-on-exec.
const receiveFlags = syscall.MSG_CMSG_CLOEXEC

func askForSender(fd uintptr) {
	_ = syscall.SetsockoptInt(int(fd), syscall.SOL_SOCKET, syscall.SO_PASSCRED, 1)
}

func senderIn(header *syscall.SocketControlMessage) int {
	if credentials, err := syscall.ParseUnixCredentials(header); err == nil {
		return int(credentials.Pid)
	}
	return 0
}

// pidOf returns the process of a pidfd, or zero.
func pidOf(fd int) (pid int) {
	info, _ := os.ReadFile(fmt.Sprintf("/proc/self/fdinfo/%d", fd))
	_, rest, _ := strings.Cut(string(info), "\nPid:")
	_, _ = fmt.Sscan(rest, &pid)
	return max(pid, 0)
}
