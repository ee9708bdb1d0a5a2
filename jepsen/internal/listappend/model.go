package listappend

import (
	"fmt"
	"slices"
	"strings"
)

// Model says which serial orders may explain a history.
type Model uint8

const (
	// Serializable allows any serial order.
	Serializable Model = iota
	// StrongSessionSerializable also keeps the order of each process.
	StrongSessionSerializable
	// RAMDUR is the store's own guarantee. It keeps the order of each process,
	// and puts A before B if A was acknowledged before B began and either
	//
	//   - B appends. An update is strictly serializable, so it takes effect
	//     after it begins, and a reader that has finished by then can have
	//     seen neither it nor anything that follows it; or
	//   - A appends and B is marked strict.
	//
	// Reads of different processes are not ordered, even strict ones: they are
	// promised the commits acknowledged so far, not those another reader saw.
	RAMDUR
	// StrictSerializable puts A before B whenever A was acknowledged before B
	// began.
	StrictSerializable
)

var modelNames = []string{
	Serializable:              "serializable",
	StrongSessionSerializable: "strong-session-serializable",
	RAMDUR:                    "ramdur",
	StrictSerializable:        "strict-serializable",
}

// ParseModel returns the model whose String is name.
func ParseModel(name string) (Model, error) {
	i := slices.Index(modelNames, name)
	if i < 0 {
		return 0, fmt.Errorf("unknown model %q; choose one of %s", name, strings.Join(modelNames, ", "))
	}
	return Model(i), nil
}

func (m Model) String() string {
	if !m.known() {
		return fmt.Sprintf("model %d", uint8(m))
	}
	return modelNames[m]
}

func (m Model) known() bool { return int(m) < len(modelNames) }
