package manifest

import (
	"bytes"
	"encoding/json"
	"flag"
	"fmt"
	"maps"
	"os"
	"regexp"
	"slices"
	"strings"
	"testing"

	"github.com/BurntSushi/toml"

	"github.com/toolctl-dev/toolctl"
)

var update = flag.Bool("update", false, "rewrite the files that are generated from keys.go")

const referenceFile = "../../../docs/manifest.md"

// TestGeneratedFiles is also the generator: "make generate" runs it with -update.
func TestGeneratedFiles(t *testing.T) {
	keys := keysOf(&toolctl.Spec{})
	for file, want := range map[string]string{schemaFile: schemaOf(t, keys), referenceFile: referenceOf(t, keys)} {
		if *update {
			must(t, os.WriteFile(file, []byte(want), 0o644))
		} else if readFile(t, file) != want {
			t.Errorf(`%s is out of date; run "make generate"`, file)
		}
	}
}

func TestEachKeyAcceptsItsExample(t *testing.T) {
	for i := range keysOf(&toolctl.Spec{}) {
		k := keysOf(&toolctl.Spec{})[i] // each on an empty Spec
		if k.help == "" || k.example == "" && k.words == nil {
			t.Errorf("%s has no help or no example", k.name)
		}
		if k.example != "" {
			doc := &document{file: "/p/toolctl.toml", text: "a = " + k.example}
			entry := value{doc: doc, key: []string{"a"}, raw: tomlValue(k.example)}
			if k.form != "" {
				k.store(entry)
			}
			if entry.raw == nil || doc.err != nil {
				t.Errorf("%s = %s is refused: %v", k.name, k.example, doc.err)
			}
		}
	}
}

func readFile(t testing.TB, path string) string {
	t.Helper()
	data, err := os.ReadFile(path)
	must(t, err)
	return string(data)
}

// tomlValue returns nil for text that is not a TOML value.
func tomlValue(text string) any {
	var root map[string]any
	if _, err := toml.Decode("a = "+text, &root); err != nil {
		return nil
	}
	return root["a"]
}

// referenceOf returns the manifest's page with a new table of keys.
func referenceOf(t *testing.T, keys []key) string {
	const begin, end = "keys.go. -->\n", "<!-- End of the generated table. -->"
	before, rest, hasBegin := strings.Cut(readFile(t, referenceFile), begin)
	_, after, hasEnd := strings.Cut(rest, end)
	if !hasBegin || !hasEnd {
		t.Fatalf("%s lacks the comments around its table of keys", referenceFile)
	}
	rows := "\n| Key | For | Default | Meaning |\n|---|---|---|---|\n"
	for _, k := range keys {
		help := k.help
		if k.words != nil {
			help = regexp.MustCompile(`"[^"]*"`).ReplaceAllString(alternatives(k.words), "`$0`") + ". " + help
		}
		rows += strings.ReplaceAll(fmt.Sprintf("| `%s` | %s | %s | %s |\n", k.name, map[scope]string{daemons: "daemon", tasks: "task", both: "both"}[k.of], k.def, help), "|  |", "| |")
	}
	return before + begin + rows + "\n" + end + after
}

type object = map[string]any

// schemaOf adds the keys to testdata/schema-base.json. That file defines the
// forms, and under "constraints" has the rules for keys that depend on each other.
func schemaOf(t *testing.T, keys []key) string {
	var root object
	must(t, json.Unmarshal([]byte(readFile(t, "testdata/schema-base.json")), &root))
	definitions, constraints := root["definitions"].(object), root["constraints"].(object)
	delete(root, "constraints")

	var tableSchema func(of scope, prefix string) object
	tableSchema = func(of scope, prefix string) object {
		properties := object{}
		for _, name := range namesIn(keys, prefix) {
			k := keys[slices.IndexFunc(keys, func(k key) bool { return k.name == prefix+name })]
			if k.of&of == 0 {
				continue
			}
			var choices []object
			if k.words != nil {
				choices = append(choices, object{"enum": k.words})
			}
			if k.form != "" {
				if definitions[k.form] == nil {
					t.Errorf("testdata/schema-base.json does not define the form %q", k.form)
				}
				// Draft 7 ignores whatever stands beside a $ref.
				choices = append(choices, object{"allOf": []object{{"$ref": "#/definitions/" + k.form}}})
			}
			if namesIn(keys, k.name+".") != nil {
				inner := tableSchema(of, k.name+".")
				rules, _ := constraints[k.name].(object)
				maps.Copy(inner, rules)
				choices = append(choices, inner)
			}
			property := choices[0]
			if len(choices) > 1 {
				property = object{"anyOf": choices}
			}
			properties[name] = describe(k, property)
		}
		return object{"type": "object", "properties": properties, "additionalProperties": false}
	}
	maps.Copy(definitions["daemon"].(object), tableSchema(daemons, ""))
	maps.Copy(definitions["task"].(object), tableSchema(tasks, ""))

	var out bytes.Buffer
	encoder := json.NewEncoder(&out)
	encoder.SetEscapeHTML(false)
	encoder.SetIndent("", "  ")
	must(t, encoder.Encode(root))
	return out.String()
}

var (
	seeAlso = regexp.MustCompile(` See \[.*`)
	link    = regexp.MustCompile(`\[([^\]]*)\]\([^)]*\)`)
)

// describe adds a key's help, default and example to its schema.
func describe(k key, property object) object {
	description := link.ReplaceAllString(seeAlso.ReplaceAllString(k.help, ""), "$1")
	if k.def != "" && k.def != "required" {
		description += " Default: " + k.def + "."
	}
	property["description"] = description
	if def := tomlValue(strings.Trim(k.def, "`")); def != nil {
		property["default"] = def
	}
	if k.example != "" {
		property["examples"] = []any{tomlValue(k.example)}
	}
	return property
}
