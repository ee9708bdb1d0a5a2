// Package e2e tests the servers as real processes, with real signals and disks.
//
// Its benchmarks measure the pause at a change of leader, memory under a limit,
// a long run of overwrites, and growth with the number of keys. Each starts its own
// cluster and needs a quiet machine; `go test ./e2e -args -h` lists their flags:
//
//	go test ./e2e -run '^$' -bench . -benchtime 1x -timeout 0
package e2e
