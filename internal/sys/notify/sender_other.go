//go:build !linux

package notify

import "syscall"

// Only Linux names the sender of a datagram, and has pidfds.

const receiveFlags = 0

func askForSender(uintptr) {}

func senderIn(*syscall.SocketControlMessage) int { return 0 }

func pidOf(int) int { return 0 }
