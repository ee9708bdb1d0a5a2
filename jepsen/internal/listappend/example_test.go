package listappend_test

import (
	"fmt"
	"time"

	"github.com/ramdur/ramdur/jepsen/internal/history"
	"github.com/ramdur/ramdur/jepsen/internal/listappend"
)

func ExampleCheck() {
	rec := history.NewRecorder(time.Now())
	rec.Invoke(0, history.Append(7, 1))
	rec.OK(0, history.Append(7, 1))
	rec.InvokeStrict(1, history.Read(7))
	rec.OK(1, history.Read(7))

	fmt.Println(listappend.Check(rec.History(), listappend.RAMDUR))
	// Output:
	// invalid under ramdur: 2 ok, 0 failed, 0 unknown
	// G-single-realtime: 1 found
	//
	// G-single-realtime: each of these 2 transactions must precede the next, and the last the first
	//   T0 (process 0, ok at 1): append(7, 1)
	//   T2 (process 1, ok at 3, strict): read(7)=[]
	//   T0 -realtime-> T2: T0 was acknowledged at index 1, before T2 began
	//   T2 -rw-> T0: T2 read key 7 without 1, which T0 appended
}
