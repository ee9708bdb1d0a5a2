//go:build release

package release

import (
	"encoding/json"
	"testing"
)

// addJSON adds every field of a value, by its path and with its type.
func (s surface) addJSON(t *testing.T, path string, value json.RawMessage) {
	t.Helper()
	if !json.Valid(value) {
		t.Fatalf("%s is not JSON: %q", path, value)
	}
	switch value[0] {
	case '{':
		var fields map[string]json.RawMessage
		must(t, json.Unmarshal(value, &fields))
		for name, field := range fields {
			s.addJSON(t, path+"."+name, field)
		}
		s[path] = "object"
	case '[':
		var items []json.RawMessage
		must(t, json.Unmarshal(value, &items))
		for _, item := range items {
			s.addJSON(t, path+"[]", item)
		}
		s[path] = "array"
	case '"':
		s[path] = "string"
	case 't', 'f':
		s[path] = "boolean"
	case 'n':
		s[path] = "null"
	default:
		s[path] = "number"
	}
}

func TestTheSurveyOfJSONSeesLosses(t *testing.T) {
	before, after := surface{}, surface{}
	before.addJSON(t, "$", json.RawMessage(`{"version": 1, "nodes": [{"name": "a", "hits": 1}]}`))
	after.addJSON(t, "$", json.RawMessage(`{"version": "1", "nodes": [{"name": "b", "new": 1}]}`))
	wantLosses(t, before, after, "$.nodes[].hits is gone", `$.version was "number" and is "string"`)
}
