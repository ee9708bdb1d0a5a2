//go:build release

package release

import (
	"fmt"
	"go/ast"
	"go/importer"
	"go/parser"
	"go/token"
	"go/types"
	"io"
	"iter"
	"os"
	"slices"
	"strings"
	"testing"
)

func TestExportedNamesStay(t *testing.T) {
	eachRelease(t, func(t *testing.T, old *release) {
		keeps(t, old, func(b build) surface {
			s := surface{}
			for _, pkg := range publicPackages(t, b) {
				s.addPackage(pkg)
			}
			return s
		})
	})
}

// publicPackages loads what another module can import, from the compiler's export data.
func publicPackages(t *testing.T, b build) (packages []*types.Package) {
	listing, err := tool(b.src, "go", "list", "-f", `{{if and .GoFiles (ne .Name "main")}}{{.ImportPath}}{{end}}`, "./...")
	must(t, err)
	paths := slices.DeleteFunc(strings.Fields(string(listing)), isInternal)
	listing, err = tool(b.src, "go", append([]string{"list", "-trimpath", "-export", "-f", "{{.ImportPath}} {{.Export}}"}, paths...)...)
	must(t, err)
	exports := map[string]string{}
	for line := range strings.Lines(string(listing)) {
		path, file, _ := strings.Cut(strings.TrimSpace(line), " ")
		exports[path] = file
	}
	loader := importer.ForCompiler(token.NewFileSet(), "gc", func(path string) (io.ReadCloser, error) { return os.Open(exports[path]) })
	for _, path := range paths {
		pkg, err := loader.Import(path)
		must(t, err)
		packages = append(packages, pkg)
	}
	return packages
}

func isInternal(path string) bool { return slices.Contains(strings.Split(path, "/"), "internal") }

// qualifier names an internal package without its path, since it is free to move.
func qualifier(pkg *types.Package) string {
	if isInternal(pkg.Path()) {
		return pkg.Name()
	}
	return strings.TrimPrefix(pkg.Path(), "github.com/ramdur/ramdur/")
}

func (s surface) addPackage(pkg *types.Package) {
	for _, id := range pkg.Scope().Names() {
		if !token.IsExported(id) {
			continue
		}
		switch name, object := qualifier(pkg)+"."+id, pkg.Scope().Lookup(id); object := object.(type) {
		case *types.Const:
			s["const "+name] = spell(object.Type()) + " = " + object.Val().ExactString()
		case *types.Var:
			s["var "+name] = spell(object.Type())
		case *types.Func:
			s["func "+name] = spell(object.Type())
		case *types.TypeName:
			s.addType(name, types.Unalias(object.Type()))
		}
	}
}

func (s surface) addType(name string, t types.Type) {
	var params string
	if named, ok := t.(*types.Named); ok {
		params = spellParams(named.TypeParams())
	}
	switch underlying := t.Underlying().(type) {
	case *types.Struct:
		s["type "+name] = params + "struct"
		s.addFields(name, t, underlying)
	case *types.Interface:
		s["type "+name] = params + "interface"
	default:
		s["type "+name] = params + spell(underlying)
	}
	for receiver, t := range map[string]types.Type{name: t, "(*" + name + ")": types.NewPointer(t)} {
		for method := range types.NewMethodSet(t).Methods() {
			if method.Obj().Exported() {
				s["method "+receiver+"."+method.Obj().Name()] = spell(method.Type())
			}
		}
	}
}

// addFields adds the fields of part that can be selected on whole, which embeds it or is it.
func (s surface) addFields(name string, whole types.Type, part *types.Struct) {
	for field := range part.Fields() {
		if selected, _, _ := types.LookupFieldOrMethod(whole, true, field.Pkg(), field.Name()); selected != field {
			continue
		}
		if field.Exported() {
			s["field "+name+"."+field.Name()] = spell(field.Type())
		}
		t := field.Type()
		if pointer, ok := t.(*types.Pointer); ok {
			t = pointer.Elem()
		}
		if inner, ok := t.Underlying().(*types.Struct); ok && field.Embedded() && inner != part {
			s.addFields(name, whole, inner)
		}
	}
}

// spell writes a type without what no caller can depend on: the names of
// parameters, of type parameters and of unexported types.
func spell(t types.Type) string {
	switch t := types.Unalias(t).(type) {
	case *types.Pointer:
		return "*" + spell(t.Elem())
	case *types.Slice:
		return "[]" + spell(t.Elem())
	case *types.Map:
		return "map[" + spell(t.Key()) + "]" + spell(t.Elem())
	case *types.TypeParam:
		return fmt.Sprint("T", t.Index())
	case *types.Signature:
		params := spellAll(t.Params().Variables(), (*types.Var).Type)
		if t.Variadic() {
			params += "..."
		}
		return "func" + spellParams(t.TypeParams()) + "(" + params + ") (" + spellAll(t.Results().Variables(), (*types.Var).Type) + ")"
	case *types.Named:
		switch object := t.Obj(); {
		case object.Pkg() == nil:
			return object.Name()
		case !object.Exported():
			return "unexported"
		case t.TypeArgs().Len() > 0:
			return qualifier(object.Pkg()) + "." + object.Name() + "[" + spellAll(t.TypeArgs().Types(), types.Unalias) + "]"
		}
	}
	return types.TypeString(types.Unalias(t), qualifier)
}

func spellParams(params *types.TypeParamList) string {
	if params.Len() == 0 {
		return ""
	}
	return "[" + spellAll(params.TypeParams(), (*types.TypeParam).Constraint) + "]"
}

func spellAll[T fmt.Stringer](items iter.Seq[T], typeOf func(T) types.Type) string {
	var spelled []string
	for item := range items {
		spelled = append(spelled, spell(typeOf(item)))
	}
	return strings.Join(spelled, ", ")
}

func TestTheSurveyOfNamesSeesLosses(t *testing.T) {
	survey := func(path, source string) surface {
		files := token.NewFileSet()
		file, err := parser.ParseFile(files, "p.go", "package p; "+source, 0)
		must(t, err)
		pkg, err := new(types.Config).Check(path, files, []*ast.File{file}, nil)
		must(t, err)
		s := surface{}
		s.addPackage(pkg)
		return s
	}
	wantLosses(t,
		survey("m/internal/p", `const C = 1; var V int; type T struct{ A int; base }; type base struct{ B int }
			func (*T) M() {}; func F(int) {}; func Kept(a T, b func(c *base)) {}`),
		survey("m/internal/moved/p", `const C = 2; type T struct{ A, New int }; type other struct{}
			func F(int64) {}; func Kept(x T, y func(z *other)) {}; func New() {}`),
		`const p.C was "untyped int = 1" and is "untyped int = 2"`, "field p.T.B is gone",
		`func p.F was "func(int) ()" and is "func(int64) ()"`, "method (*p.T).M is gone", "var p.V is gone")
}
