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
	"testing"

	"github.com/BurntSushi/toml"
	"github.com/santhosh-tekuri/jsonschema/v6"
)

const schemaFile = "../../../docs/toolctl.schema.json"

// schemaCheck returns a function that checks a manifest as an editor would.
func schemaCheck(t *testing.T) func(text string) error {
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
	check := schemaCheck(t)
	good := []string{"", everyKey(t), starterExample}
	for _, c := range goodKeys {
		good = append(good, withKeys(c.keys))
	}
	for _, text := range good {
		if err := check(text); err != nil {
			t.Errorf("the schema refuses\n%s\n%v", text, err)
		}
	}
	bad := slices.Collect(maps.Keys(badLayouts))
	for keys := range badShapes {
		bad = append(bad, withKeys(keys))
	}
	for _, text := range bad {
		if check(text) == nil {
			t.Errorf("the schema accepts\n%s", text)
		}
	}
}

func TestDocumentedManifestsLoad(t *testing.T) {
	t.Setenv("HOME", "/home/me")
	check := schemaCheck(t)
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
				err = check(text)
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
