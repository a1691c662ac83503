package imports

import (
	"slices"
	"strings"
)

// pythonImports returns the dotted names that a Python file may import. A
// relative one begins with dots. "from a import b" gives "a.b", since b may be
// a module.
func pythonImports(text string) []string {
	var names []string
	paths := map[string][]string{} // the literals that each variable was made from
	skipBelow := -1                // the indentation of an "if TYPE_CHECKING:", whose block never runs
	pythonLines(text, func(indent int, line tokens) {
		if skipBelow >= 0 && indent > skipBelow {
			return
		}
		skipBelow = -1
		if line.is(0, "if", "TYPE_CHECKING", ":") || line.is(0, "if") && line.is(2, ".", "TYPE_CHECKING", ":") {
			skipBelow = indent
			return
		}
		if line.is(1, "=") && len(line) < maxPathTokens {
			paths[line[0].text] = pathParts(line[2:], paths)
		}
		for i := range line {
			if editsSearchPath(line, i) {
				names = append(names, addedPath+strings.Join(pathParts(line[i:], paths), "/"))
			}
			names = append(names, pythonImportsAt(line, i)...)
		}
	})
	slices.Sort(names)
	return slices.Compact(names)
}

// exported prefixes a name in __all__, which "from package import *" imports.
const exported = "*"

func pythonImportsAt(line tokens, i int) (names []string) {
	if line[i].literal {
		return nil
	}
	startsStatement := i == 0 || line.is(i-1, ";") || line.is(i-1, ":")
	switch word := line[i].text; word {
	case "import":
		if startsStatement {
			return importList(line, i+1, "")
		}
	case "from":
		if from, next := dottedName(line, i+1); startsStatement && line.is(next, "import") {
			if !strings.HasSuffix(from, ".") {
				from += "."
			}
			return importList(line, next+1, from)
		}
	case "__all__":
		for _, t := range line {
			if t.literal && i == 0 {
				names = append(names, exported+t.text)
			}
		}
	case "import_module", "__import__", "run_module":
		if line.is(i+1, "(") && !line.is(i-1, "def") {
			name := line.argument(i + 2)
			if line.is(i+4, "package", "=") {
				i += 2
			}
			if pkg := line.argument(i + 4); word == "import_module" && strings.HasPrefix(name, ".") && !line.is(i+4, "__package__") {
				if pkg != dynamic && !strings.HasPrefix(name, "..") {
					return []string{pkg + name}
				}
				return []string{name, dynamic}
			}
			return []string{name}
		}
	case "from_object", "config_from_object", "import_string": // they also take an object
		if name := line.argument(i + 2); line.is(i+1, "(") && name != dynamic {
			return []string{strings.ReplaceAll(name, ":", ".")}
		}
	case "from_pyfile", "spec_from_file_location", "SourceFileLoader", "run_path":
		if line.is(i+1, "(") {
			return []string{dynamic}
		}
	case "run", "Config", "Granian", "wsgi_app": // uvicorn.run("main:app"), and gunicorn's setting
		if line.is(i+1, "(") && line.is(i+3, "=") {
			i += 2
		}
		if target, ok := line.literal(i + 2); ok && (line.is(i+1, "(") || line.is(i+1, "=")) && applicationModule(target) != "" {
			return []string{applicationModule(target)}
		}
	}
	return names
}

func editsSearchPath(line tokens, i int) bool {
	if !line.is(i, "sys", ".", "path") {
		return line.is(i, "addsitedir", "(")
	}
	return line.is(i+3, ".", "insert") || line.is(i+3, ".", "append") || line.is(i+3, ".", "extend") ||
		i == 0 && (line.is(3, "+", "=") || line.is(3, "=", "[") || line.is(3, "[", ":", "0") || line.is(3, "[", "0", ":"))
}

// addedPath prefixes a directory that a file adds to sys.path. It sorts before
// any import.
const addedPath = "+"

// maxPathTokens bounds the expressions that are taken for a path.
const maxPathTokens = 64

// pathParts guesses a directory from the literals in an expression and its
// variables, as in os.path.join(os.path.dirname(__file__), "lib").
func pathParts(expression tokens, variables map[string][]string) (parts []string) {
	for i, t := range expression {
		if t.literal {
			parts = append(parts, t.text)
		} else if !expression.is(i-1, ".") && len(parts) < maxPathTokens {
			parts = append(parts, variables[t.text]...)
		}
	}
	return parts[:min(len(parts), maxPathTokens)]
}

// importList reads "a.b as c, d", perhaps in brackets.
func importList(line tokens, i int, prefix string) (names []string) {
	if line.is(i, "*") {
		return []string{prefix + "*"}
	}
	if line.is(i, "(") {
		i++
	}
	for {
		name, next := dottedName(line, i)
		if name == "" {
			return names
		}
		if names = append(names, prefix+name); line.is(next, "as") {
			next += 2
		}
		if !line.is(next, ",") {
			return names
		}
		i = next + 1
	}
}

func dottedName(line tokens, i int) (string, int) {
	var name strings.Builder
	for afterWord := false; i < len(line) && !line[i].literal; i++ {
		text := line[i].text
		if text != "." && (afterWord || text == "import" || !isWordByte(text[0])) {
			break
		}
		name.WriteString(text)
		afterWord = text != "."
	}
	return name.String(), i
}

// pythonLines calls each with every logical line, without its comments.
func pythonLines(text string, each func(indent int, line tokens)) {
	text = strings.TrimPrefix(text, "\ufeff")
	var line tokens
	depth, lineStart, indent := 0, 0, 0
	for i := 0; i < len(text); {
		if len(line) == 0 {
			indent = i - lineStart
		}
		switch c := text[i]; {
		case c == '\n':
			i++
			// No bracket can be open before an import, so a miscount ends there.
			if depth <= 0 || strings.HasPrefix(text[i:], "import ") {
				if len(line) > 0 {
					each(indent, line)
				}
				line, depth, lineStart = line[:0], 0, i
			}
		case c <= ' ':
			i++
		case c == '\\':
			i = until(text, i, "\n") + 1
		case c == '#':
			i = until(text, i, "\n")
		case c == '"' || c == '\'':
			quote := text[i : i+1]
			if triple := text[i:min(i+3, len(text))]; triple == `"""` || triple == "'''" {
				quote = triple
			}
			var contents string
			contents, i = quoted(text, i+len(quote), quote, len(quote) == 3)
			line = append(line, token{contents, true}) // a prefix such as f stays a word before it
		case isWordByte(c):
			end := wordEnd(text, i)
			line, i = append(line, token{text: text[i:end]}), end
		default:
			switch c {
			case '(', '[', '{':
				depth++
			case ')', ']', '}':
				depth--
			}
			line, i = append(line, token{text: text[i : i+1]}), i+1
		}
	}
	if len(line) > 0 {
		each(indent, line)
	}
}

// applicationModule returns the module in "module:app" or "module:create_app()".
func applicationModule(arg string) string {
	module, attribute, _ := strings.Cut(arg, ":")
	if attribute == "" || !isWordByte(attribute[0]) || attribute[0] <= '9' || !isModuleName(module) {
		return ""
	}
	return module
}

func isModuleName(name string) bool {
	return name != "" && name[0] > '9' && !strings.ContainsFunc(name, func(r rune) bool {
		return r < 0x80 && r != '.' && r != '-' && !isWordByte(byte(r))
	})
}
