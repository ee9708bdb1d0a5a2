package cli

import (
	"testing"
)

func TestBench(t *testing.T) {
	t.Parallel()
	_, u := start(t, 1, 2)
	bench := func(args ...string) result {
		return u.run(append([]string{"bench", "--keys", "300", "--clients", "4", "--warmup", "0s", "--duration", "300ms"}, args...)...)
	}
	u.run("put", "gone", "1").prints("")
	u.run("del", "gone").prints("")
	bench().exits(exitDone, "loading", "measuring").mentions("txn/s", "p50", "p99", "aborts", "hit rate", "remote reads")

	report := decode[struct {
		Seed, Count, Reads, Hits uint64
		RemoteReads              uint64 `json:"remote_reads"`
		CoreReads                uint64 `json:"core_reads"`
	}](bench("--json", "--seed", "7", "--strict"))
	// Each client's first transaction may have read before the counters were taken.
	if report.Seed != 7 || report.Count < 4 || report.Reads+4 < report.Count || report.Reads != report.Hits+report.RemoteReads+report.CoreReads {
		t.Fatalf("the figures do not add up: %+v", report)
	}

	u.run("put", "user/1", "mine").prints("")
	bench().fails(exitUsage, "not empty", "--prefix")
	bench("--prefix", "user/").fails(exitUsage, `"user/1" starts with the prefix`)
	bench("--prefix", "b/").exits(exitDone)

	u.run("put", "b/0001", "durbench0001....").prints("")
	bench("--prefix", "b/").fails(exitFailed, "durclient bench --clean --prefix b/")
	bench("--prefix", "b/", "--clean").exits(exitDone, "removed 1 keys")
	u.run("backup", "-").exits(exitDone, "backed up 1 keys")
	u.run("get", "user/1").prints("mine\n")
}
