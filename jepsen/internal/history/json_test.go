package history

import (
	"bytes"
	"encoding/json"
	"errors"
	"io"
	"reflect"
	"strings"
	"testing"
)

const sample = `[
{"index":0,"time":5,"process":1,"type":"invoke","value":[["append",7,-2],["r",7,null],["r",8,null]]},
{"index":1,"time":6,"process":2,"type":"invoke","strict":true,"value":[ [ "r" , 7 , null ] ]},
{"index":2,"process":"nemesis","type":"info","f":"kill","value":{"node":1}},
{"index":4,"time":7,"process":1,"type":"ok","value":[["append",7,-2],["r",7,[1, -2]],["r",8,null]]},
{"index":5,"time":8,"process":2,"type":"info","error":"timeout","value":[["r",7,[9]]]},
{"index":6,"time":9,"process":2,"type":"invoke","value":[["append",8,1]]},
{"index":7,"time":10,"process":1,"type":"invoke","value":[["append",8,2]]},
{"index":8,"time":11,"process":2,"type":"fail","value":null}
]`

func TestDecodePairsOperations(t *testing.T) {
	got, err := Decode(strings.NewReader(sample))
	if err != nil {
		t.Fatal(err)
	}
	want := History{
		{Process: 1, Outcome: OK, Invoked: Stamp{0, 5}, Completed: Stamp{4, 7}, Ops: []Op{Append(7, -2), Read(7, 1, -2), Read(8)}},
		{Process: 2, Outcome: Unknown, Strict: true, Invoked: Stamp{1, 6}, Completed: Stamp{5, 8}, Ops: []Op{Read(7)}},
		{Process: 2, Outcome: Failed, Invoked: Stamp{6, 9}, Completed: Stamp{8, 11}, Ops: []Op{Append(8, 1)}},
		{Process: 1, Outcome: Unknown, Pending: true, Invoked: Stamp{7, 10}, Ops: []Op{Append(8, 2)}},
	}
	if !reflect.DeepEqual(got, want) {
		t.Fatalf("got  %#v\nwant %#v", got, want)
	}
}

func TestDecodeExplainsMalformedInput(t *testing.T) {
	invoke := func(value string) string {
		return `{"index":0,"process":1,"type":"invoke","value":` + value + `}`
	}
	first := "[" + invoke(`[["append",1,1]]`)
	for _, tc := range []struct{ input, want string }{
		{``, "input is empty"},
		{`{}`, "want a JSON array"},
		{`hello`, "want a JSON array"},
		{`[3]`, "found a JSON number; want an object"},
		{`[] []`, "goes on after the array ends at byte 2"},
		{first, "not closed"},
		{first + `,{"index"`, "operation 2, near byte"},
		{`[{"process":1}]`, `"index" is missing`},
		{`[{"index":"0"}]`, `"index" cannot be a JSON string`},
		{`[{"index":0}]`, `"process" is missing`},
		{`[{"index":0,"process":1,"type":"done"}]`, `"type" is "done"`},
		{`[{"index":0,"process":1,"type":"fail"}]`, "did not invoke"},
		{first + `,{"index":0,"process":1,"type":"fail"}]`, "indexes must increase"},
		{first + `,{"index":1,"process":1,"type":"invoke","value":[]}]`, "invokes again"},
		{first + `,{"index":1,"process":1,"type":"ok","value":[["append",1,2]]}]`, "other steps"},
		{"[" + invoke(`null`) + "]", "not a list of steps"},
		{"[" + invoke(`[["w",1,1]]`) + "]", `step 1 of "value": want ["append"`},
		{"[" + invoke(`[["append",1,1,1]]`) + "]", `want ["append"`},
		{"[" + invoke(`[["append",1]]`) + "]", "element must be a 64-bit integer"},
		{"[" + invoke(`[["append","x",1]]`) + "]", "key must be a 64-bit integer; found `\"x\"`"},
		{"[" + invoke(`[["r",1,[1.5]]]`) + "]", "found `1.5`"},
		{"[" + invoke(`[["r",1,[9223372036854775808]]]`) + "]", "64-bit integer"},
		{"[" + invoke(`[["r",1,2]]`) + "]", "must be a list or null"},
	} {
		if _, err := Decode(strings.NewReader(tc.input)); err == nil || !strings.Contains(err.Error(), tc.want) {
			t.Errorf("Decode(%s) = %v; want an error with %q", tc.input, err, tc.want)
		}
	}
}

func TestEncodeInterleavesByIndex(t *testing.T) {
	var got strings.Builder
	err := Encode(&got, History{
		{Process: 1, Outcome: OK, Completed: Stamp{Index: 2}, Ops: []Op{Append(1, 2), Read(1, 1, 2), Read(2)}},
		{Process: 2, Pending: true, Strict: true, Invoked: Stamp{Index: 1}, Ops: []Op{Read(1)}},
	})
	const want = `[
{"index":0,"process":1,"type":"invoke","f":"txn","value":[["append",1,2],["r",1,null],["r",2,null]]},
{"index":1,"process":2,"type":"invoke","f":"txn","strict":true,"value":[["r",1,null]]},
{"index":2,"process":1,"type":"ok","f":"txn","value":[["append",1,2],["r",1,[1,2]],["r",2,[]]]}
]
`
	if err != nil || got.String() != want {
		t.Fatalf("got %s, %v; want %s", &got, err, want)
	}
}

func TestEncodeReportsWriteErrors(t *testing.T) {
	r, w := io.Pipe()
	full := errors.New("disk is full")
	r.CloseWithError(full)
	if err := Encode(w, nil); !errors.Is(err, full) {
		t.Fatalf("got %v; want %v", err, full)
	}
}

// FuzzDecode requires that whatever Decode accepts is JSON and survives a
// round trip.
func FuzzDecode(f *testing.F) {
	f.Add([]byte(sample))
	f.Add([]byte(`[]`))
	f.Add([]byte(`[{"index":0,"process":0,"type":"invoke","value":[["r",1,[2]]]}]`))
	f.Fuzz(func(t *testing.T, input []byte) {
		h, err := Decode(bytes.NewReader(input))
		if err != nil {
			return
		}
		if !json.Valid(input) {
			t.Fatal("accepted input that is not JSON")
		}
		var text bytes.Buffer
		if err := Encode(&text, h); err != nil {
			t.Fatal(err)
		}
		if again, err := Decode(&text); err != nil || !reflect.DeepEqual(h, again) {
			t.Fatalf("%v came back as %v, %v", h, again, err)
		}
	})
}
