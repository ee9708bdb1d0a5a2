package wire

import (
	"bytes"

	"github.com/ramdur/ramdur/internal/data/codec"
	"github.com/ramdur/ramdur/internal/data/kv"
)

// Add is a number to be added to the decimal integer in a key.
type Add struct {
	Key   []byte
	Delta int64
}

// Job is a transaction that a lane completes. However often it is sent, to whichever nodes,
// it takes effect at most once, under the ID of Txn.
type Job struct {
	Txn kv.Trial
	// Adds are made after the writes of Txn.
	Adds []Add
	// Runs are commands of the Redis port, which count from Now. Only nodes send them.
	Runs [][]byte
	Now  kv.Time
}

// Bytes returns about how large the job is.
func (j *Job) Bytes() int {
	size := 64 + 8*len(j.Txn.Reads) + 32*len(j.Txn.Relaxed)
	for i := range j.Txn.Writes {
		size += 16 + len(j.Txn.Writes[i].Key) + len(j.Txn.Writes[i].Value)
	}
	for _, keys := range j.Txn.Ranges {
		size += 16 + len(keys.Start) + len(keys.End)
	}
	for _, add := range j.Adds {
		size += 32 + len(add.Key)
	}
	for _, run := range j.Runs {
		size += 8 + len(run)
	}
	return size
}

// Encode writes the job.
func (j *Job) Encode(w *codec.Writer) {
	w.Array(4)
	j.Txn.Encode(w)
	w.Array(len(j.Adds))
	for _, add := range j.Adds {
		w.Array(2)
		w.Bytes(add.Key)
		w.Uint(uint64(add.Delta))
	}
	writeBlobs(w, j.Runs)
	w.Uint(uint64(j.Now))
}

// Decode reads the job, which then points into the input.
func (j *Job) Decode(r *codec.Reader) {
	r.Exactly(4)
	*j = Job{}
	j.Txn.Decode(r)
	for n := r.Array(kv.MaxTxnKeys); n > 0 && r.Err() == nil; n-- {
		r.Exactly(2)
		add := Add{Key: r.Bytes(), Delta: int64(r.Uint())}
		r.Fail(kv.CheckKey(len(add.Key)))
		j.Adds = append(j.Adds, add)
	}
	j.Runs, j.Now = readBlobs(r), kv.ReadTime(r)
}

func writeBlobs(w *codec.Writer, blobs [][]byte) {
	w.Array(len(blobs))
	for _, blob := range blobs {
		w.Bytes(blob)
	}
}

func readBlobs(r *codec.Reader) (blobs [][]byte) {
	for range r.Array(kv.MaxLinks) {
		blobs = append(blobs, bytes.Clone(r.Bytes()))
	}
	return blobs
}

// JobResult is what became of a Job.
type JobResult struct {
	// Declined says that the lane has done nothing, and its sender should carry the job out
	// as an ordinary transaction. The rest is then empty.
	Declined bool
	Verdict  kv.Verdict
	// Sum is that of the last of the Adds, and Replies are to the Runs.
	Sum     int64
	Replies [][]byte
}

// Encode writes the result.
func (p *JobResult) Encode(w *codec.Writer) {
	w.Array(4)
	w.Bool(p.Declined)
	p.Verdict.Encode(w)
	w.Uint(uint64(p.Sum))
	writeBlobs(w, p.Replies)
}

// Decode reads the result.
func (p *JobResult) Decode(r *codec.Reader) {
	extra := r.Struct(4)
	p.Declined = r.Bool()
	p.Verdict.Decode(r)
	p.Sum, p.Replies = int64(r.Uint()), readBlobs(r)
	r.Skip(extra)
}

// LaneRequest passes the jobs at a key on to that key's owner.
type LaneRequest struct {
	Key  []byte
	Jobs []Job
}

// Encode writes the request.
func (q *LaneRequest) Encode(w *codec.Writer) {
	w.Array(2)
	w.Bytes(q.Key)
	w.Array(len(q.Jobs))
	for i := range q.Jobs {
		q.Jobs[i].Encode(w)
	}
}

// Decode reads the request, which then points into the input.
func (q *LaneRequest) Decode(r *codec.Reader) {
	r.Exactly(2)
	q.Key = r.Bytes()
	r.Fail(kv.CheckKey(len(q.Key)))
	q.Jobs = make([]Job, r.Array(kv.MaxLinks))
	for i := range q.Jobs {
		q.Jobs[i].Decode(r)
	}
}

// LaneReply has a result for each job.
type LaneReply struct{ Results []JobResult }

// Encode writes the reply.
func (p *LaneReply) Encode(w *codec.Writer) {
	w.Array(1)
	w.Array(len(p.Results))
	for i := range p.Results {
		p.Results[i].Encode(w)
	}
}

// Decode reads the reply.
func (p *LaneReply) Decode(r *codec.Reader) {
	extra := r.Struct(1)
	p.Results = make([]JobResult, r.Array(kv.MaxLinks))
	for i := range p.Results {
		p.Results[i].Decode(r)
	}
	r.Skip(extra)
}
