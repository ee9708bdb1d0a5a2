package redis

import (
	"github.com/ramdur/ramdur/internal/data/codec"
	"github.com/ramdur/ramdur/internal/redis/resp"
	"github.com/ramdur/ramdur/internal/server/service"
)

// A run that changes a key, or writes without reading, is a service.Task. One that needs
// nothing of its connection can be carried out on another node.

func init() { service.ImportTasksWith(importRun) }

func (r *request) Run(d *service.Draft)  { r.runOn(d, true) }
func (r *request) Reply() []byte         { return r.call.Buf[r.mark:] }
func (r *request) SetReply(reply []byte) { r.call.Buf = append(r.call.Buf[:r.mark], reply...) }

// The kinds of exported steps.
const (
	statusStep = iota
	commandStep
	blockStep
)

// Export writes whether the replies are in RESP3, and the steps.
func (r *request) Export() []byte {
	w := codec.NewWriter(make([]byte, 0, r.bytes))
	w.Bool(r.call.V3)
	if !exportSteps(w, r.steps) {
		return nil
	}
	return w.Buf
}

func exportSteps(w *codec.Writer, steps []step) (portable bool) {
	w.Array(len(steps))
	for i := range steps {
		switch s := &steps[i]; {
		case s.cmd != nil && s.cmd.keys != none:
			w.Uint(commandStep)
			w.String(s.cmd.name)
			w.Array(len(s.args))
			for _, arg := range s.args {
				w.Bytes(arg)
			}
		case s.block != nil && s.block.watches == nil:
			if w.Uint(blockStep); !exportSteps(w, s.block.steps) {
				return false
			}
		case s.status != "" && s.err == nil:
			w.Uint(statusStep)
			w.String(s.status)
		default:
			return false
		}
	}
	return true
}

func importRun(exported []byte) (service.Task, error) {
	r := codec.NewReader(exported)
	run := &request{call: call{Writer: &resp.Writer{V3: r.Bool()}}}
	run.steps = importSteps(r, blockStep)
	return run, r.Finish()
}

// importSteps reads steps of the kinds up to last.
func importSteps(r *codec.Reader, last int) (steps []step) {
	const maxWordBytes = 32
	for n := r.Array(service.LaneBytes); n > 0 && r.Err() == nil; n-- {
		var s step
		switch r.Int(last) {
		case commandStep:
			name := r.String(maxWordBytes)
			for n := r.Array(service.LaneBytes); n > 0 && r.Err() == nil; n-- {
				s.args = append(s.args, r.Bytes())
			}
			if s.cmd = commands[name]; s.cmd == nil || s.cmd.do == nil || s.cmd.keys == none || !s.cmd.takes(len(s.args)) {
				r.Failf("a command that this node cannot run: %q", name)
			}
		case blockStep:
			s.block = &block{steps: importSteps(r, commandStep)}
		default:
			s.status = r.String(maxWordBytes)
		}
		steps = append(steps, s)
	}
	return steps
}
