//go:build darwin || likemacos

package lock

import (
	"os"
	"strconv"
)

// backupDir is the same whatever the environment says, and is not cleaned daily
// as /tmp and $TMPDIR are.
func backupDir() string { return "/var/tmp/toolctl-" + strconv.Itoa(os.Geteuid()) }

func takeBackup(key string) (*Backup, error) { return takeFileBackup(backupDir(), key) }

func notifyBackup(key string) (pid int, held bool) { return notifyFileBackup(backupDir(), key) }
