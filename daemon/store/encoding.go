package store

import (
	"bytes"
	"encoding"
	"encoding/json"
	"fmt"
	"reflect"
	"unicode/utf8"
)

// encoding/json drops unexported fields and rewrites invalid UTF-8 silently. In a store that is
// data loss, so this file turns both into errors.

// encode returns the JSON for *v, on one line.
func encode[T any](v *T) ([]byte, error) {
	data, err := json.Marshal(v)
	if err != nil {
		return nil, err
	}
	if bytes.Contains(data, []byte(`\ufffd`)) || bytes.ContainsRune(data, '\ufffd') {
		err = checkText(reflect.ValueOf(v))
	}
	return data, err
}

// encodesItself reports whether t has its own JSON or text encoding.
func encodesItself(t reflect.Type) bool {
	p := reflect.PointerTo(t)
	return p.Implements(reflect.TypeFor[json.Marshaler]()) || p.Implements(reflect.TypeFor[encoding.TextMarshaler]())
}

func omitted(f reflect.StructField) bool { return f.Name == "_" || f.Tag.Get("json") == "-" }

// visible reports whether JSON looks at f. It does look into an embedded
// struct whose type is unexported.
func visible(f reflect.StructField) bool {
	return f.IsExported() || f.Anonymous && f.Type.Kind() == reflect.Struct
}

// checkType refuses a type that would lose data in a JSON round trip.
func checkType(t reflect.Type) error {
	return checkParts(t, t.String(), map[reflect.Type]bool{})
}

func checkParts(t reflect.Type, where string, seen map[reflect.Type]bool) error {
	if seen[t] || encodesItself(t) {
		return nil
	}
	seen[t] = true
	switch t.Kind() {
	case reflect.Pointer, reflect.Slice, reflect.Array, reflect.Map:
		return checkParts(t.Elem(), where, seen)
	case reflect.Struct:
		for f := range t.Fields() {
			if omitted(f) {
				continue
			}
			if !visible(f) {
				return fmt.Errorf("%s.%s would not be stored; export it, or tag it `json:\"-\"`", where, f.Name)
			}
			if err := checkParts(f.Type, where+"."+f.Name, seen); err != nil {
				return err
			}
		}
	case reflect.Interface:
		return fmt.Errorf("%s is an interface, whose type JSON forgets; use a struct with a field for each kind, or json.RawMessage", where)
	case reflect.Chan, reflect.Func, reflect.Complex64, reflect.Complex128, reflect.UnsafePointer:
		return fmt.Errorf("%s has type %s, which JSON cannot store; change it, or tag it `json:\"-\"`", where, t)
	}
	return nil
}

// checkText refuses a value that holds a string which is not UTF-8.
func checkText(v reflect.Value) error {
	if !v.IsValid() || encodesItself(v.Type()) {
		return nil
	}
	var parts []reflect.Value
	switch v.Kind() {
	case reflect.String:
		if !utf8.ValidString(v.String()) {
			return fmt.Errorf("the string %.60q is not UTF-8, and JSON would change it; keep such data in a []byte", v.String())
		}
	case reflect.Pointer:
		parts = append(parts, v.Elem())
	case reflect.Slice, reflect.Array:
		for i := range v.Len() {
			parts = append(parts, v.Index(i))
		}
	case reflect.Map:
		for key, value := range v.Seq2() {
			parts = append(parts, key, value)
		}
	case reflect.Struct:
		for f, value := range v.Fields() {
			if !omitted(f) {
				parts = append(parts, value)
			}
		}
	}
	for _, part := range parts {
		if err := checkText(part); err != nil {
			return err
		}
	}
	return nil
}
