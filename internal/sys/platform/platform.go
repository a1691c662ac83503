// Package platform says whether the code paths and limits of macOS apply.
//
// They do on a Mac, and on Linux in a build with the tag "likemacos". That build
// exists for tests: it has no subreaper, no parent-death signal, no wake-up when a
// child continues and no umask of a thread's own, and it uses backup locks in files, short
// socket paths and a short backlog. System calls that only macOS has stay in
// _darwin files.
package platform
