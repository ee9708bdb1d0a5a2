package gocodec

import (
	"bytes"
	"math"
	"reflect"
	"sync"

	"github.com/ramdur/ramdur/internal/data/codec"
)

var readers = sync.Pool{New: func() any { return codec.NewReader(nil) }}

// Decode returns a value that shares no memory with raw.
func (Codec[T]) Decode(raw []byte) (value T, err error) {
	r := readers.Get().(*codec.Reader)
	defer readers.Put(r)
	defer r.Reset(nil)
	r.Reset(raw)
	decode(r, reflect.ValueOf(&value).Elem(), 0)
	return value, r.Finish()
}

// decode fills v, which is zero and can be set.
func decode(r *codec.Reader, v reflect.Value, depth int) {
	if depth++; depth > maxDepth {
		r.Fail(errTooDeep)
	}
	switch kind := v.Kind(); {
	case r.Err() != nil:
	case kind == reflect.Bool:
		v.SetBool(r.Bool())
	case kind == reflect.String:
		v.SetString(string(r.Bytes()))
	case v.CanInt():
		v.SetInt(int64(r.Uint()))
	case v.CanUint():
		v.SetUint(r.Uint())
	case v.CanFloat():
		v.SetFloat(math.Float64frombits(r.Uint()))
	case v.CanComplex():
		v.SetComplex(complex(math.Float64frombits(r.Uint()), math.Float64frombits(r.Uint())))
	case marshalsItself(v.Type()):
		r.Fail(v.Addr().Interface().(marshaler).UnmarshalBinary(bytes.Clone(r.Bytes())))
	case kind == reflect.Struct:
		r.Array(0)
		for i := range v.NumField() {
			decode(r, field(v, i), depth)
		}
	case kind == reflect.Array:
		for i := range r.Array(v.Len()) {
			decode(r, v.Index(i), depth)
		}
	case r.Bool(): // it is not nil
		decodeContents(r, v, depth)
	}
}

func decodeContents(r *codec.Reader, v reflect.Value, depth int) {
	switch t := v.Type(); {
	case t.Kind() == reflect.Pointer:
		v.Set(reflect.New(t.Elem()))
		decode(r, v.Elem(), depth)
	case t.Kind() == reflect.Map:
		v.Set(reflect.MakeMap(t))
		for n := r.Array(math.MaxInt); n > 0 && r.Err() == nil; n-- {
			key, value := reflect.New(t.Key()).Elem(), reflect.New(t.Elem()).Elem()
			decode(r, key, depth)
			decode(r, value, depth)
			v.SetMapIndex(key, value)
		}
	case t.Elem().Kind() == reflect.Uint8:
		v.SetBytes(append([]byte{}, r.Bytes()...))
	default:
		// Elements may be far larger than their bytes, so the length is not taken on trust.
		n := r.Array(math.MaxInt)
		v.Set(reflect.MakeSlice(t, 0, min(n, 64)))
		for i := 0; i < n && r.Err() == nil; i++ {
			v.Grow(1)
			v.SetLen(i + 1)
			decode(r, v.Index(i), depth)
		}
	}
}
