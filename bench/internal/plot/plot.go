// Package plot draws bar and line charts as SVG.
package plot

import (
	"fmt"
	"html"
	"math"
	"os"
	"slices"
	"strings"
)

// The drawing, and the plotting area within it.
const (
	width, height            = 720, 340
	left, right, top, bottom = 70.0, 700.0, 60.0, 290.0
)

var colours = []string{"#1f6fb2", "#d9730d", "#2e8b57", "#7b4ea3"}

// Series is a value for each label of a chart.
type Series struct {
	Name   string
	Values []float64
}

// Chart is series over common labels, as lines or as groups of bars.
type Chart struct {
	Title, XTitle string
	Labels        []string
	Series        []Series
	Lines         bool
}

type canvas struct{ strings.Builder }

func (c *canvas) text(x, y float64, anchor, text string) {
	fmt.Fprintf(c, `<text x="%.1f" y="%.1f" text-anchor="%s">%s</text>`+"\n", x, y, anchor, html.EscapeString(text))
}

func (c *canvas) box(x, y, w, h float64, colour string) {
	fmt.Fprintf(c, `<rect x="%.1f" y="%.1f" width="%.1f" height="%.1f" fill="%s"/>`+"\n", x, y, w, h, colour)
}

// Save writes the chart to a file.
func (chart *Chart) Save(path string) error {
	var c canvas
	fmt.Fprintf(&c, `<svg xmlns="http://www.w3.org/2000/svg" viewBox="0 0 %d %d" width="%[1]d" font-family="sans-serif" font-size="12">`+"\n", width, height)
	c.box(0, 0, width, height, "#fff")
	fmt.Fprintf(&c, `<text x="%v" y="22" font-size="15" font-weight="bold">%s</text>`+"\n", left, html.EscapeString(chart.Title))
	y, slot := chart.drawScale(&c), (right-left)/float64(len(chart.Labels))
	for i := 0; i < len(chart.Labels); i += (len(chart.Labels) + 14) / 15 {
		c.text(left+slot*(float64(i)+0.5), bottom+18, "middle", chart.Labels[i])
	}
	c.text((left+right)/2, bottom+40, "middle", chart.XTitle)
	for n, s := range chart.Series {
		colour, legend := colours[n%len(colours)], left+200*float64(n)
		c.box(legend, 34, 10, 10, colour)
		c.text(legend+15, 43, "start", s.Name)
		var points strings.Builder
		for i, value := range s.Values {
			if bar := slot * 0.7 / float64(len(chart.Series)); chart.Lines {
				fmt.Fprintf(&points, "%.1f,%.1f ", left+slot*(float64(i)+0.5), y(value))
			} else {
				x := left + slot*(float64(i)+0.15) + bar*float64(n)
				c.box(x, y(value), bar-4, bottom-y(value), colour)
				c.text(x+bar/2-2, y(value)-4, "middle", fmt.Sprintf("%.0f", value))
			}
		}
		if chart.Lines {
			fmt.Fprintf(&c, `<polyline points="%s" fill="none" stroke="%s" stroke-width="2"/>`+"\n", &points, colour)
		}
	}
	return os.WriteFile(path, []byte(c.String()+"</svg>\n"), 0o644)
}

// drawScale draws the grid, from zero, and returns where a value goes.
func (chart *Chart) drawScale(c *canvas) (y func(float64) float64) {
	peak := 1.0
	for _, s := range chart.Series {
		peak = max(peak, slices.Max(s.Values))
	}
	step := math.Pow(10, math.Floor(math.Log10(peak/2)))
	for _, factor := range []float64{2, 2.5, 2} {
		if peak/step > 6 {
			step *= factor
		}
	}
	highest := step * math.Ceil(peak*1.05/step)
	y = func(value float64) float64 { return bottom - (bottom-top)*value/highest }
	for value := 0.0; value <= highest; value += step {
		c.box(left, y(value), right-left, 1, "#ddd")
		c.text(left-8, y(value)+4, "end", fmt.Sprintf("%g", value))
	}
	return y
}
