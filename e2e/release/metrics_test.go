//go:build release

package release

import (
	"regexp"
	"strings"
	"testing"
)

var (
	metricType   = regexp.MustCompile(`(?m)^# TYPE (\w+) (\w+)$`)
	metricSeries = regexp.MustCompile(`(?m)^(\w+)\{(.*)\} `)
	metricLabel  = regexp.MustCompile(`(\w+)="(?:[^"\\]|\\.)*"`)
)

// addMetrics adds each metric with its type, its labels, and their values where those
// tell series apart and do not describe the process.
func (s surface) addMetrics(on, text string) {
	for _, match := range metricType.FindAllStringSubmatch(text, -1) {
		s[on+"metric "+match[1]] = match[2]
	}
	for _, series := range metricSeries.FindAllStringSubmatch(text, -1) {
		for _, label := range metricLabel.FindAllStringSubmatch(series[2], -1) {
			if strings.HasSuffix(series[1], "_info") || label[1] == "le" {
				label[0] = label[1]
			}
			s[on+"metric "+series[1]+"{"+label[0]+"}"] = ""
		}
	}
}

func TestTheSurveyOfMetricsSeesLosses(t *testing.T) {
	before, after := surface{}, surface{}
	before.addMetrics("", "# TYPE a counter\na{cause=\"x\"} 1\na{cause=\"y\"} 1\n# TYPE b gauge\nb 1\nc_info{build=\"1\",role=\"r\"} 1\n")
	after.addMetrics("", "# TYPE a gauge\na{cause=\"x\",new=\"z\"} 2\nc_info{build=\"2\"} 1\n")
	wantLosses(t, before, after, `metric a was "counter" and is "gauge"`, `metric a{cause="y"} is gone`, "metric b is gone", "metric c_info{role} is gone")
}
