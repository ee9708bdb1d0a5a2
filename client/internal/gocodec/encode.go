package gocodec

import (
	"bytes"
	"math"
	"reflect"
	"slices"
	"sync"

	"github.com/ramdur/ramdur/internal/data/codec"
)

var writers = sync.Pool{New: func() any { return codec.NewWriter(nil) }}

// Encode returns the bytes of a value.
func (Codec[T]) Encode(value T) ([]byte, error) {
	w := writers.Get().(*codec.Writer)
	defer writers.Put(w)
	w.Buf = w.Buf[:0]
	err := encode(w, reflect.ValueOf(&value).Elem(), 0)
	return bytes.Clone(w.Buf), err
}

// encode writes v, which is addressable.
func encode(w *codec.Writer, v reflect.Value, depth int) (err error) {
	if depth++; depth > maxDepth {
		return errTooDeep
	}
	switch kind := v.Kind(); {
	case kind == reflect.Bool:
		w.Bool(v.Bool())
	case kind == reflect.String:
		w.String(v.String())
	case v.CanInt():
		w.Uint(uint64(v.Int()))
	case v.CanUint():
		w.Uint(v.Uint())
	case v.CanFloat():
		w.Uint(math.Float64bits(v.Float()))
	case v.CanComplex():
		w.Uint(math.Float64bits(real(v.Complex())))
		w.Uint(math.Float64bits(imag(v.Complex())))
	case marshalsItself(v.Type()):
		var raw []byte
		raw, err = v.Addr().Interface().(marshaler).MarshalBinary()
		w.Bytes(raw)
	case kind == reflect.Struct:
		w.Array(0) // so that every value takes a byte, which bounds the length of a list
		for i := 0; i < v.NumField() && err == nil; i++ {
			err = encode(w, field(v, i), depth)
		}
	case kind == reflect.Array:
		return encodeList(w, v, depth)
	default:
		if w.Bool(!v.IsNil()); !v.IsNil() {
			return encodeContents(w, v, depth)
		}
	}
	return err
}

func encodeContents(w *codec.Writer, v reflect.Value, depth int) error {
	switch {
	case v.Kind() == reflect.Pointer:
		return encode(w, v.Elem(), depth)
	case v.Kind() == reflect.Map:
		return encodeMap(w, v, depth)
	case v.Type().Elem().Kind() == reflect.Uint8:
		w.Bytes(v.Bytes())
		return nil
	}
	return encodeList(w, v, depth)
}

func encodeList(w *codec.Writer, v reflect.Value, depth int) (err error) {
	w.Array(v.Len())
	for i := 0; i < v.Len() && err == nil; i++ {
		err = encode(w, v.Index(i), depth)
	}
	return err
}

func encodeMap(w *codec.Writer, v reflect.Value, depth int) error {
	w.Array(v.Len())
	start := len(w.Buf)
	pairs := make([][]byte, 0, v.Len())
	key, value := reflect.New(v.Type().Key()).Elem(), reflect.New(v.Type().Elem()).Elem()
	for it := v.MapRange(); it.Next(); w.Buf = w.Buf[:start] {
		key.SetIterKey(it)
		value.SetIterValue(it)
		if err := encode(w, key, depth); err != nil {
			return err
		}
		if err := encode(w, value, depth); err != nil {
			return err
		}
		pairs = append(pairs, bytes.Clone(w.Buf[start:]))
	}
	slices.SortFunc(pairs, bytes.Compare)
	for _, pair := range pairs {
		w.Raw(pair)
	}
	return nil
}
