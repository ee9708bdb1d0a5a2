package report

import (
	"strings"
	"testing"
	"time"

	"github.com/ramdur/ramdur/jepsen/internal/nemesis"
	"github.com/ramdur/ramdur/jepsen/internal/verdict"
	"github.com/ramdur/ramdur/jepsen/internal/workload"
)

func render(t *testing.T, r *Run) (page, text string) {
	var html, plain strings.Builder
	if err := r.WriteHTML(&html); err != nil {
		t.Fatal(err)
	}
	if err := r.WriteText(&plain); err != nil {
		t.Fatal(err)
	}
	for _, unwanted := range []string{"<script", "src=", "href=", "url(", "NaN", "Inf", "ZgotmplZ"} {
		if strings.Contains(html.String(), unwanted) {
			t.Errorf("the page has %q", unwanted)
		}
	}
	return html.String(), plain.String()
}

func TestReportShowsFaultsAndWitnesses(t *testing.T) {
	bank, load := verdict.Check{Name: "bank"}, verdict.Check{Name: "load"}
	bank.Anomaly("wrong-total", 3*time.Second, "%s", "<script>\x1b[2J")
	load.Doubt("too little committed")
	r := &Run{
		Ended: 4 * time.Second, Checks: []verdict.Check{load, bank}, Width: time.Second, Intervals: make([]workload.Interval, 4),
		Faults: []nemesis.Event{{Fault: "kill", Began: time.Second, Ended: 2 * time.Second, Effect: "1 stopped answering"}},
	}
	r.Intervals[0].OK[workload.Update].Add(time.Millisecond)
	page, text := render(t, r)
	for _, want := range []string{
		"<title>RAM-DUR fault run: invalid", "&lt;script&gt;", "too little committed",
		`class="shade" x="240" width="240"`, `class="anomaly" x1="720"`, `class="line update" d="M120 0L120 0L360 180`,
	} {
		if !strings.Contains(page, want) {
			t.Errorf("the page lacks %q", want)
		}
	}
	if !strings.HasSuffix(text, "the run is invalid\n") || !strings.Contains(text, "wrong-total (1 found)") || strings.Contains(text, "\x1b") {
		t.Errorf("the text is %q", text)
	}
}

func TestEmptyRunIsUndecided(t *testing.T) {
	if page, _ := render(t, new(Run)); !strings.Contains(page, "fault run: undecided") {
		t.Error(page)
	}
}
