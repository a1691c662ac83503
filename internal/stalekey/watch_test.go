package stalekey

import (
	"fmt"
	"os"
	"syscall"
	"testing"
)

func watching(t testing.TB, patterns ...string) *project {
	p := newProject(t, "d")
	p.write("bin/d", "")
	for _, pattern := range patterns {
		p.Spec.Watch = append(p.Spec.Watch, p.at(pattern))
	}
	return p
}

func TestWatchedFileAppearsChangesAndVanishes(t *testing.T) {
	for pattern, name := range map[string]string{
		"conf/a.yaml":       "conf/a.yaml",
		"conf":              "conf/deep/.a",
		"conf/*.{yml,yaml}": "conf/a.yaml",
		"conf/**/*.yaml":    "conf/x/y/a.yaml",
		"conf/**":           "conf/x/a",
		"c*/deep":           "conf/deep/x/a",
		"conf/[id].ts":      "conf/[id].ts",
		"conf/[x]/*.ts":     "conf/[x]/a.ts",
	} {
		t.Run(pattern, func(t *testing.T) {
			p := watching(t, pattern)
			file := "the file " + p.at(name)
			p.after(func() { p.write(name, "1") }, Stale, file+" was added")
			p.after(func() { p.write(name, "1"); p.write("code.txt", "") }, Fresh)
			p.after(func() { p.write(name, "2") }, Stale, file+" changed")
			p.after(func() { must(t, os.RemoveAll(p.at("conf"))) }, Stale, file+" was removed")
		})
	}
}

func TestWatchCountsFilesNotPatterns(t *testing.T) {
	p := watching(t, "conf/a", "conf/b")
	p.write("conf/a", "1")
	p.write("conf/b", "2")
	p.after(func() { p.Spec.Watch = []string{p.at("conf/*"), p.at("none"), p.at("conf")} }, Fresh)
}

func TestWatchFollowsLinksAndEndsLoops(t *testing.T) {
	for _, pattern := range []string{"conf", "conf/**", "conf/*"} {
		t.Run(pattern, func(t *testing.T) {
			p := watching(t, pattern)
			p.write("common/a", "1")
			p.link("conf/linked", "../common")
			p.link("conf/sub/up", "..")
			p.link("conf/self", "self")
			p.link("conf/dangling", "nowhere")
			p.after(func() { must(t, syscall.Mkfifo(p.at("conf/fifo"), 0o600)); p.link("conf/zero", "/dev/zero") }, Fresh)
			p.after(func() { p.write("common/a", "2") }, Stale, "the file "+p.at("conf/linked/a")+" changed")
		})
	}
}

func TestReasonsCannotDriveATerminal(t *testing.T) {
	p := watching(t, "conf")
	p.after(func() { p.write("conf/a\n\x1b[2J", "") }, Stale, "the file "+p.at(`conf/a\n\x1b[2J`)+" was added")
}

func TestBadGlobIsUnknownAndHidesNoOtherChange(t *testing.T) {
	p := watching(t, "a[")
	cannot := "cannot read the watched files: " + p.at("a[") + " is neither a file nor a glob; close its brackets, or put a backslash before them"
	p.after(func() {}, Unknown, cannot)
	p.after(func() { p.write("bin/d", "2") }, Stale, "the program "+p.at("bin/d")+" changed", cannot)
}

func TestManyWatchedFilesKeepTheKeySmall(t *testing.T) {
	p := watching(t, "src")
	for i := range maxFileMembers - 1 {
		p.write(fmt.Sprintf("src/many/%03d", i), "")
	}
	p.write("src/main", "")
	p.after(func() { p.write("src/many/more", "") }, Stale, "files in "+p.at("src/many/")+" changed")
	p.after(func() { p.write("src/many/007", "2") }, Stale, "files in "+p.at("src/many/")+" changed")
	p.after(func() { p.write("src/main", "2") }, Stale, "the file "+p.at("src/main")+" changed")
	if members := p.key().of(KindFiles)[0].Members; len(members) != 2 {
		t.Errorf("the key lists %d members, want a file and a directory", len(members))
	}

	p = watching(t, "src")
	running := p.key()
	for i := range maxMemberReasons + 5 {
		p.write(fmt.Sprintf("src/%02d", i), "")
	}
	if reasons := Compare(running, p.key()).Reasons; len(reasons) != maxMemberReasons+1 || reasons[maxMemberReasons] != "5 more files changed" {
		t.Errorf("got %q", reasons)
	}
}
