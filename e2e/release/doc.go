//go:build release

// Package release holds the checkout against the releases before it: nothing that
// one offered may disappear, and its nodes, data and clients must come through an
// upgrade. The tests build each release from the repository's history, so they
// run only with a tag:
//
//	go test -tags release -count 1 ./e2e/release
package release
