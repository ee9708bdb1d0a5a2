// Package gocodec encodes the arguments and results of cacheable functions.
//
// General encoders skip unexported fields and write maps in any order. Here that
// would give two calls one result, or one call two. So every field is written, equal
// values have equal bytes, and a type for which that cannot hold is refused.
package gocodec

import (
	"cmp"
	"encoding"
	"errors"
	"fmt"
	"reflect"
	"slices"
	"strings"
	"sync"
)

// maxDepth ends a value that contains itself.
const maxDepth = 1000

var errTooDeep = errors.New("the value is nested too deeply, or contains itself")

// Codec encodes values of one type.
type Codec[T any] struct {
	// Shape describes the type's layout. Bytes can be exchanged between equal shapes.
	Shape string
}

// For returns the codec of T, or why there can be none.
func For[T any]() (Codec[T], error) {
	var shape strings.Builder
	err := describe(&shape, reflect.TypeFor[T](), nil)
	return Codec[T]{Shape: shape.String()}, err
}

func describe(out *strings.Builder, t reflect.Type, within []reflect.Type) (err error) {
	if i := slices.Index(within, t); i >= 0 {
		fmt.Fprintf(out, "^%d", i)
		return nil
	}
	if marshalsItself(t) {
		out.WriteString(t.String())
		return nil
	}
	within = append(within, t)
	fmt.Fprintf(out, "%v(", t.Kind())
	defer out.WriteString(")")
	switch t.Kind() {
	case reflect.Interface, reflect.Func, reflect.Chan, reflect.UnsafePointer, reflect.Uintptr:
		return fmt.Errorf("a value of type %v cannot be copied or compared; use a concrete type that holds only data", t)
	case reflect.Struct:
		for i := 0; i < t.NumField() && err == nil; i++ {
			out.WriteString(t.Field(i).Name + ":")
			err = describe(out, t.Field(i).Type, within)
		}
		return err
	case reflect.Map:
		return cmp.Or(describe(out, t.Key(), within), describe(out, t.Elem(), within))
	case reflect.Array:
		fmt.Fprint(out, t.Len())
		return describe(out, t.Elem(), within)
	case reflect.Slice, reflect.Pointer:
		return describe(out, t.Elem(), within)
	default:
		return nil
	}
}

type marshaler interface {
	encoding.BinaryMarshaler
	encoding.BinaryUnmarshaler
}

var selfMarshaling sync.Map // of reflect.Type to bool

// marshalsItself is for the likes of time.Time. A struct that embeds something may
// only have inherited the methods, which would leave out its other fields.
func marshalsItself(t reflect.Type) bool {
	if t.Kind() != reflect.Struct {
		return false
	}
	known, ok := selfMarshaling.Load(t)
	if !ok {
		itself := reflect.PointerTo(t).Implements(reflect.TypeFor[marshaler]())
		for i := range t.NumField() {
			itself = itself && !t.Field(i).Anonymous
		}
		known, _ = selfMarshaling.LoadOrStore(t, itself)
	}
	return known.(bool)
}

// field returns a field of an addressable struct, in a form that can be read and set
// even if it is unexported.
func field(v reflect.Value, i int) reflect.Value {
	f := v.Field(i)
	if f.CanSet() {
		return f
	}
	return reflect.NewAt(f.Type(), f.Addr().UnsafePointer()).Elem()
}
