package manifest

import (
	"encoding/binary"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"reflect"
	"slices"
	"strings"
	"syscall"
	"testing"
	"unicode/utf16"

	"github.com/toolctl-dev/toolctl/internal/sys/textfile"
	"github.com/toolctl-dev/toolctl/internal/testing/testenv"
)

const userManifest = ".config/toolctl/toolctl.toml"

func must(t testing.TB, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

// home makes a home directory with these files. Content of the form "-> path"
// makes a link.
func home(t testing.TB, files map[string]string) string {
	t.Helper()
	root, err := filepath.EvalSymlinks(t.TempDir())
	must(t, err)
	t.Setenv("HOME", root)
	t.Setenv("XDG_CONFIG_HOME", "")
	for name, content := range files {
		path := filepath.Join(root, name)
		must(t, os.MkdirAll(filepath.Dir(path), 0o700))
		if target, ok := strings.CutPrefix(content, "-> "); ok {
			must(t, os.Symlink(filepath.Join(root, target), path))
		} else {
			must(t, os.WriteFile(path, []byte(content), 0o600))
		}
	}
	return root
}

// declare writes a daemon for each "name need need...".
func declare(daemons ...string) (text string) {
	for _, d := range daemons {
		words := strings.Fields(d)
		needs := strings.ReplaceAll(fmt.Sprintf("%q", words[1:]), " ", ", ")
		text += fmt.Sprintf("[daemon.%s]\ncommand = 'x'\nneeds = %s\n", words[0], needs)
	}
	return text
}

// names writes a user daemon as "name" and a project's as "name@directory".
func names(root string, daemons []Daemon) string {
	var words []string
	for _, d := range daemons {
		words = append(words, d.Spec.Name+strings.Replace(d.Spec.Project, root+"/", "@", 1))
	}
	return strings.Join(words, " ")
}

func TestLoadFindsTheManifests(t *testing.T) {
	root := home(t, map[string]string{
		userManifest:                         "-> store/abc-toolctl.toml",
		"store/abc-toolctl.toml":             declare("db", "sync"),
		".config/toolctl/conf.d/mail.toml":   declare("mail"),
		".config/toolctl/conf.d/.#mail.toml": "-> an editor's lock",
		".config/toolctl/conf.d/mail.toml~":  "not TOML",
		".config/toolctl/extra.toml":         declare("extra"),
		"dotfiles":                           "-> .config",
		"p/toolctl.toml":                     declare("web", "db"),
		"p/other.toml":                       declare("other"),
		"p/a/b/file":                         "",
		"p/inner/toolctl.toml":               declare("inner"),
		"p/empty/toolctl.toml":               "",
		"alias":                              "-> p",
		"twin/toolctl.toml":                  "-> p/toolctl.toml",
	})
	const user, project = "db sync mail", "web@p db@p"
	for _, c := range []struct{ dir, config, nearest, all string }{
		{"p", "", project, project + " sync mail"},
		{"p/a/b", "", project, project + " sync mail"},
		{"alias/a", "", project, project + " sync mail"},
		{"p/inner", "", "inner@p/inner", "inner@p/inner " + user},
		{"p/empty", "", "", user},
		{"twin", "", "web@twin db@twin", "web@twin db@twin sync mail"},
		{"", "", user, user},
		{"deleted", "", user, user},
		{".config/toolctl/conf.d", "", user, user},
		{"p", "other.toml", "other@p", "other@p " + user},
		{"twin", "~/alias/other.toml", "other@p", "other@p " + user},
		{"p", root + "/" + userManifest, "db sync", user},
		{"p", "~/store/abc-toolctl.toml", "db sync", user},
		{"p", "~/dotfiles/toolctl/conf.d/mail.toml", "mail", user},
		{"p", "~/dotfiles/toolctl/extra.toml", "extra", user + " extra"},
	} {
		set, err := Load(Options{Dir: filepath.Join(root, c.dir), Config: c.config})
		must(t, err)
		if nearest, all := names(root, set.Nearest()), names(root, set.All()); nearest != c.nearest || all != c.all {
			t.Errorf("in %q with config %q: got %q and %q, want %q and %q", c.dir, c.config, nearest, all, c.nearest, c.all)
		}
	}

	t.Chdir(root + "/p/a")
	set, err := Load(Options{})
	must(t, err)
	want := []string{root + "/p/toolctl.toml", root + "/" + userManifest, root + "/.config/toolctl/conf.d/mail.toml"}
	if got := set.Files(); !slices.Equal(got, want) {
		t.Errorf("files: got %q, want %q", got, want)
	}
	for name, file := range map[string]string{"db": want[0], "sync": want[1], "absent": ""} {
		if d, ok := set.Lookup(name); d.File != file || ok != (file != "") {
			t.Errorf("%s: got it from %q, want %q", name, d.File, file)
		}
	}
}

func TestNoManifestIsAnEmptySet(t *testing.T) {
	dir := home(t, nil)
	set, err := Load(Options{Dir: dir})
	if err != nil || len(set.All())+len(set.Nearest())+len(set.Files()) > 0 {
		t.Errorf("got %+v, %v", set, err)
	}
}

func TestUserDir(t *testing.T) {
	t.Setenv("HOME", "/h")
	for xdg, want := range map[string]string{"": "/h/.config/toolctl", "relative": "/h/.config/toolctl", "/x/": "/x/toolctl"} {
		t.Setenv("XDG_CONFIG_HOME", xdg)
		if got := UserDir(); got != want {
			t.Errorf("with %q: got %s, want %s", xdg, got, want)
		}
	}
}

func TestALinkedUserManifestKeepsItsOwnDirectory(t *testing.T) {
	root := home(t, map[string]string{userManifest: "-> store/x.toml", "store/x.toml": withKeys(`env_file = "a.env"`)})
	set, err := Load(Options{Config: root + "/store/x.toml"})
	must(t, err)
	if d, _ := set.Lookup("a"); d.Spec.EnvFiles[0] != root+"/.config/toolctl/a.env" || d.Spec.WithDefaults().Dir != root {
		t.Errorf("got %+v", d.Spec)
	}
}

func TestWithNeeds(t *testing.T) {
	root := home(t, map[string]string{
		userManifest:     declare("db", "sync db", "unused"),
		"p/toolctl.toml": declare("web api db", "api db sync", "db"),
	})
	set, err := Load(Options{Dir: root + "/p"})
	must(t, err)
	// The user's sync needs the user's db, though the project hides it.
	if got, want := names(root, set.WithNeeds(set.Nearest())), "db@p db sync api@p web@p"; got != want {
		t.Errorf("got %q, want %q", got, want)
	}
}

func TestLoadErrors(t *testing.T) {
	const project = "p/toolctl.toml"
	for want, files := range map[string]map[string]string{
		"~/p/toolctl.toml:6: daemon.b.needs: b -> c -> d -> b is a cycle":                      {project: declare("a b", "b c", "c d", "d b")},
		`:3: daemon.a.needs: no daemon, task or group is named "redsi"; did you mean "redis"?`: {project: declare("a redsi"), userManifest: declare("redis")},
		":3: daemon.a.needs: a -> all -> a is a cycle":                                         {project: declare("a all") + "[group]\nall = ['a']"},
		":2: group.a: a -> b -> a is a cycle":                                                  {project: "[group]\na = 'b'\nb = 'a'"},
		`:5: group.g: no daemon, task or group is named "wbe"; did you mean "web"?`:            {project: declare("web") + "[group]\ng = ['wbe']"},
		`:5: daemon "a" is already declared at ~/p/toolctl.toml:1`:                             {project: declare("a") + "[group]\na = ['a']"},
		`:4: daemon "a" is already declared at ~/p/toolctl.toml:1`:                             {project: declare("a") + "[task.a]\ncommand = 'x'"},
		"fix that file first: ~/" + userManifest + ":1:":                                       {project: declare("a db"), userManifest: "[daemon.db"},
		`conf.d/x.toml:1: daemon "b" is already declared at ~/` + userManifest + ":4": {
			userManifest: declare("a", "b"), ".config/toolctl/conf.d/x.toml": declare("b"),
		},
		"~/p/toolctl.toml: is a link to ~/gone":  {project: "-> gone"},
		"~/p/toolctl.toml: is a directory":       {project + "/file": ""},
		"~/p/toolctl.toml: is larger than 1 MiB": {project: strings.Repeat("#", textfile.MaxSize+1)},
	} {
		root := home(t, files)
		_, err := Load(Options{Dir: root + "/p"})
		if e, ok := errors.AsType[*Error](err); !ok || !strings.Contains(strings.ReplaceAll(e.Error(), root, "~"), want) {
			t.Errorf("got %v, want %s", err, want)
		}
	}
	root := home(t, nil)
	for _, config := range []string{"absent.toml", "absent/toolctl.toml"} {
		if _, err := Load(Options{Dir: root, Config: config}); !errors.Is(err, fs.ErrNotExist) {
			t.Errorf("%s: got %v", config, err)
		}
	}
	must(t, syscall.Mkfifo(filepath.Join(root, FileName), 0o600))
	if _, err := Load(Options{Dir: root}); err == nil || !strings.Contains(err.Error(), "is a pipe") {
		t.Errorf("a pipe: got %v", err)
	}
}

func TestAnotherUsersManifestInAParentIsRefused(t *testing.T) {
	for _, c := range []struct {
		owner   int
		refused bool
	}{{1000, false}, {0, false}, {1001, true}} {
		if got := isOtherUser(c.owner, 1000); got != c.refused {
			t.Errorf("owner %d: refused = %v", c.owner, got)
		}
	}
	if os.Geteuid() != 0 {
		return // only root can give a file away
	}
	root := home(t, map[string]string{
		"file/toolctl.toml": declare("a"), "file/sub/x": "",
		"link/toolctl.toml": "-> own.toml", "link/sub/x": "", "own.toml": declare("a"),
	})
	for _, dir := range []string{root + "/file", root + "/link"} {
		if err := os.Lchown(filepath.Join(dir, FileName), 1, 1); err != nil {
			testenv.Skip(t, "cannot give a file away: "+err.Error())
		}
		if _, err := Load(Options{Dir: dir + "/sub"}); err == nil || !strings.Contains(err.Error(), "another user (uid 1)") {
			t.Errorf("below %s: got %v", dir, err)
		}
		for _, opts := range []Options{{Dir: dir}, {Dir: dir + "/sub", Config: "../" + FileName}} {
			if _, err := Load(opts); err != nil {
				t.Errorf("%+v: %v", opts, err)
			}
		}
	}
}

// savedForms returns one text as different people and editors would save it.
func savedForms(text string) map[string]string {
	wide := func(text string, order binary.AppendByteOrder) string {
		var data []byte
		for _, unit := range utf16.Encode([]rune(text)) {
			data = order.AppendUint16(data, unit)
		}
		return string(data)
	}
	crlf := strings.ReplaceAll(text, "\n", "\r\n")
	return map[string]string{
		"byte-order mark":   "\ufeff" + text,
		"CRLF":              crlf,
		"CR":                strings.ReplaceAll(text, "\n", "\r"),
		"UTF-16LE and CRLF": wide("\ufeff"+crlf, binary.LittleEndian),
		"UTF-16BE":          wide("\ufeff"+text, binary.BigEndian),
		"unmarked UTF-16":   wide(text, binary.LittleEndian),
		"no final newline":  strings.TrimSuffix(text, "\n"),
		"blank lines":       "\n \t\n" + text + "\n\n",
		"Latin-1 comment":   "# caf\xe9\n" + text,
		"no-break spaces":   strings.NewReplacer(" = ", "\u00a0=\u00a0", ": ", ":\u00a0").Replace(text),
	}
}

func TestSavedFormsGiveTheSameDaemons(t *testing.T) {
	root := home(t, map[string]string{FileName: everyKey(t)})
	want, err := Load(Options{Dir: root})
	must(t, err)
	for name, content := range savedForms(everyKey(t)) {
		must(t, os.WriteFile(filepath.Join(root, FileName), []byte(content), 0o600))
		if got, err := Load(Options{Dir: root}); err != nil || !reflect.DeepEqual(got.All(), want.All()) {
			t.Errorf("%s: got other daemons, or %v", name, err)
		}
	}
}

func BenchmarkLoad(b *testing.B) {
	for name, text := range map[string]string{
		"small":     "[daemon.web]\ncommand = ['serve', '{port}']\nport = 'auto'\nready = { http = '/' }\n",
		"every-key": everyKey(b),
	} {
		b.Run(name, func(b *testing.B) {
			opts := Options{Dir: home(b, map[string]string{"p/toolctl.toml": text}) + "/p"}
			b.ReportAllocs()
			for b.Loop() {
				_, err := Load(opts)
				must(b, err)
			}
		})
	}
}
