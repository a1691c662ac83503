package sysinit

import (
	"bytes"
	"embed"
	"syscall"
	"text/template"
	"time"

	"github.com/toolctl-dev/toolctl"
	"github.com/toolctl-dev/toolctl/internal/sys/text"
	"github.com/toolctl-dev/toolctl/units"
)

//go:embed scripts
var scripts embed.FS

// script is a service of SysV, OpenRC or Upstart: one file, made from the
// template in scripts/ that has the init system's name.
type script struct {
	layout
	name string
}

// scriptValues are what the templates read. Title leaves out the description,
// since the files' headers have no way to quote it.
type scriptValues struct {
	Spec                              toolctl.Spec
	Name, Title, User, Path           string
	Run, RunInSession, Status         string // shell commands
	Signal, StartSeconds, StopSeconds int
	Needs                             []string
}

// onRequest reports whether a script was rendered for AutostartNever. A rollback has only the file.
func onRequest(f units.File) bool {
	return bytes.Contains(f.Content, []byte("\n# It starts only on request.\n"))
}

func (s script) render(j job) ([]units.File, error) {
	// Five seconds more let the keeper's own timeouts expire first.
	v := scriptValues{
		Spec: j.spec, Name: s.name, Title: j.spec.App + " daemon " + j.spec.Name, User: j.account.name, Path: standardPath,
		Run: j.logged(j.isolated("run")), RunInSession: j.logged("setsid " + j.isolated("run")), Status: j.isolated("status"),
		Signal: int(syscall.SIGTERM), StartSeconds: int(j.spec.StartTimeout/time.Second) + 5, StopSeconds: int(j.spec.StopTimeout/time.Second) + 5,
	}
	if j.spec.Native {
		v.Signal = int(j.spec.StopSignal)
	}
	for _, need := range j.spec.Needs {
		v.Needs = append(v.Needs, serviceName(toolctl.Spec{App: j.spec.App, Name: need.Name, Project: need.Project}))
	}
	var content bytes.Buffer
	err := template.Must(template.New("").Funcs(template.FuncMap{"quote": text.Shell}).ParseFS(scripts, "scripts/*")).ExecuteTemplate(&content, s.init, v)
	return []units.File{{Name: s.patterns[0], Content: content.Bytes()}}, err
}
