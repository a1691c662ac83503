package manifest

import (
	"encoding/json"
	"errors"
	"io/fs"
	"maps"
	"os"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
	"testing"

	"github.com/BurntSushi/toml"
	"github.com/santhosh-tekuri/jsonschema/v6"
)

const schemaFile = "../../../docs/toolctl.schema.json"

// schemaVerdict returns a function that checks a manifest as an editor would.
func schemaVerdict(t *testing.T) func(text string) error {
	t.Helper()
	schema, err := jsonschema.NewCompiler().Compile(schemaFile)
	must(t, err)
	return func(text string) error {
		var tree any
		_, err := toml.Decode(text, &tree)
		must(t, err)
		data, err := json.Marshal(tree)
		must(t, errors.Join(err, json.Unmarshal(data, &tree)))
		return schema.Validate(tree)
	}
}

func TestSchemaAgreesOnManifests(t *testing.T) {
	verdict := schemaVerdict(t)
	good := []string{"", everyKey(t), starterExample}
	for _, c := range goodKeys {
		good = append(good, withKeys(c.keys))
	}
	for _, text := range good {
		if err := verdict(text); err != nil {
			t.Errorf("the schema refuses\n%s\n%v", text, err)
		}
	}
	bad := slices.Collect(maps.Keys(badLayouts))
	for keys := range badShapes {
		bad = append(bad, withKeys(keys))
	}
	for _, text := range bad {
		if verdict(text) == nil {
			t.Errorf("the schema accepts\n%s", text)
		}
	}
}

type schemaNode struct {
	Description string
	Properties  map[string]schemaNode
	Definitions map[string]schemaNode
	AnyOf       []schemaNode
}

func TestSchemaParserAndPageAgreeOnKeys(t *testing.T) {
	var root schemaNode
	data, err := os.ReadFile(schemaFile)
	must(t, errors.Join(err, json.Unmarshal(data, &root)))
	page, err := os.ReadFile("../../../docs/manifest.md")
	must(t, err)
	daemon := root.Definitions["daemon"]
	for table, keys := range map[string]string{
		"": daemonKeys, "ready.": readyKeys, "health.": healthKeys, "key.": keyKeys, "limits.": limitsKeys, "log.": logKeys, "systemd.": systemdKeys,
	} {
		node := daemon
		if table != "" {
			node = daemon.Properties[strings.TrimSuffix(table, ".")]
		}
		if len(node.AnyOf) > 0 {
			node = node.AnyOf[len(node.AnyOf)-1]
		}
		if got, want := slices.Sorted(maps.Keys(node.Properties)), slices.Sorted(strings.FieldsSeq(keys)); !slices.Equal(got, want) {
			t.Errorf("%q: the schema has %q, the parser %q", table, got, want)
		}
		for key, property := range node.Properties {
			if property.Description == "" {
				t.Errorf("the schema does not describe %s%s", table, key)
			}
			if _, err := parseText(withKeys(table + key + " = {}")); err != nil && strings.Contains(err.Error(), "unknown key") {
				t.Errorf("the parser does not read %s%s", table, key)
			}
			if table == "" && !strings.Contains(string(page), "\n| `"+key+"` |") {
				t.Errorf("manifest.md has no row for %s", key)
			}
		}
	}
}

func TestDocumentedManifestsLoad(t *testing.T) {
	t.Setenv("HOME", "/home/me")
	verdict := schemaVerdict(t)
	pages, err := filepath.Glob("../../../docs/*.md")
	must(t, err)
	fence := regexp.MustCompile("(?ms)^ *```toml\\b[^\n]*\n(.*?)^ *```")
	blocks := 0
	for _, page := range append(pages, "../../../README.md") {
		data, err := os.ReadFile(page)
		if errors.Is(err, fs.ErrNotExist) {
			continue
		}
		must(t, err)
		for _, match := range fence.FindAllStringSubmatchIndex(string(data), -1) {
			blocks++
			text := string(data[match[2]:match[3]])
			if _, err = parseText(text); err == nil {
				err = verdict(text)
			}
			if err != nil {
				t.Errorf("%s:%d: %v", page, lineAt(string(data), match[0]), err)
			}
		}
	}
	if blocks == 0 {
		t.Error("found no manifest in the docs")
	}
}
