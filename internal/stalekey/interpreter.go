package stalekey

import (
	"path/filepath"
	"slices"
	"strings"
)

// language says how an interpreter's arguments name its script. Each field is
// a list of words.
type language struct {
	extensions string
	verbs      string // may come before the script
	valued     string // options that take the next word
	inline     string // options that mean there is no script
}

func languageOf(program string) (language, bool) {
	if isShell(program) {
		return language{".sh .bash .zsh .ksh .fish", "", "-o +o -O +O --rcfile --init-file", "-c -s"}, true
	}
	switch strings.TrimRight(program, "0123456789.") {
	case "python", "Python", "pypy": // on macOS, python3 becomes Python.app's program
		return language{".py .pyc .pyz", "", "-W -X", "-c -m"}, true
	case "uv":
		return language{".py", "run", "-p -w", "-m --module --directory"}, true
	case "node", "nodejs", "tsx", "ts-node":
		return language{".js .mjs .cjs .ts .mts .cts .tsx", "", "-r -C --require --import --loader --experimental-loader --watch-path", "-e -p --eval --print --run"}, true
	case "deno", "bun":
		return language{".js .mjs .cjs .jsx .ts .mts .tsx", "run serve", "-c -L --preload", "-e --eval --cwd"}, true
	case "ruby", "jruby":
		return language{".rb", "", "-I -r -E", "-e -S -C"}, true
	case "perl":
		return language{".pl .pm", "", "-I", "-e -E -S"}, true
	case "php":
		return language{".php .phar", "", "-c -d -S -t -z", "-r"}, true
	case "lua", "luajit":
		return language{".lua", "", "-e -l", ""}, true
	case "java":
		return language{".jar .java", "", "-cp -classpath -p --class-path --module-path", "-m --module"}, true
	case "dotnet":
		return language{".dll", "exec", "", ""}, true
	case "Rscript", "julia", "elixir", "escript", "racket", "guile", "tclsh":
		return language{".R .jl .exs .escript .rkt .scm .tcl", "", "-p -t -r -L", "-e -c -S"}, true
	}
	return language{}, false
}

// scriptOf returns the argument that a known interpreter runs, and whether its
// extension proves it to be a script. Later arguments are the script's data.
func scriptOf(program string, args []string) (script string, certain bool) {
	lang, ok := languageOf(program)
	if !ok {
		return "", false
	}
	mayBeValue := false
	for i := 0; i < len(args); i++ {
		arg := args[i]
		option := lang.option(arg)
		switch {
		case arg == "-" || listed(lang.inline, option):
			return "", false
		case listed(lang.valued, option) && strings.HasSuffix(arg, option[1:]):
			i++
		case strings.HasPrefix(arg, "-") || listed(lang.verbs, arg):
		case listed(lang.extensions, filepath.Ext(arg)):
			return arg, true
		case !mayBeValue:
			return arg, false
		}
		// There are too many long options to list those that take a value.
		mayBeValue = len(arg) > 2 && strings.HasPrefix(arg, "--") && !strings.Contains(arg, "=") && !listed(lang.valued, arg)
	}
	return "", false
}

// option returns the option in arg that affects finding the script: "-m" for each of
// "-m", "-um" and "-mhttp.server".
func (l language) option(arg string) string {
	name, _, _ := strings.Cut(arg, "=")
	known := l.inline + " " + l.valued
	if listed(known, name) || !strings.HasPrefix(arg, "-") || strings.HasPrefix(arg, "--") {
		return name
	}
	for i := 1; i < len(arg); i++ {
		if option := "-" + arg[i:i+1]; listed(known, option) {
			return option
		}
		if !strings.Contains("BEIOPbeilnqsuvwx", arg[i:i+1]) {
			break // not a common switch, so the rest may be its value
		}
	}
	return name
}

// envOperands returns the assignments and the command that env is given, or
// nothing if an option changes where the command is found.
func envOperands(args []string) []string {
	for len(args) > 0 && strings.HasPrefix(args[0], "-") {
		switch arg := args[0]; {
		case listed("-u --unset", arg) && len(args) > 1:
			args = args[2:]
		case listed("-S --split-string", arg) && len(args) > 1:
			args = append(strings.Fields(args[1]), args[2:]...)
		case strings.HasPrefix(arg, "-S"):
			args = append(strings.Fields(arg[2:]), args[1:]...)
		case arg == "--" || strings.HasPrefix(arg, "--unset="):
			args = args[1:]
		default:
			return nil
		}
	}
	return args
}

func listed(list, word string) bool { return slices.Contains(strings.Fields(list), word) }
