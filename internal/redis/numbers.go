package redis

import (
	"math"
	"math/big"
	"regexp"
	"strconv"
	"strings"

	"github.com/ramdur/ramdur/internal/redis/resp"
)

// increment adds its argument, or 1, with the given sign.
func increment(sign int64) func(*call) error {
	return func(c *call) error {
		delta, ok := int64(1), true
		if len(c.args) > 1 {
			delta, ok = resp.Integer(c.args[1])
		}
		if !ok {
			return errNotInteger
		}
		if sign < 0 && delta == math.MinInt64 {
			return replyError("ERR decrement would overflow")
		}
		old, n := c.Get(c.args[0]), int64(0)
		if old.Value != nil {
			if n, ok = resp.Integer(old.Value); !ok {
				return errNotInteger
			}
		}
		sum := n + sign*delta
		if sum > n != (sign*delta > 0) {
			return replyError("ERR increment or decrement would overflow")
		}
		c.replace(old, strconv.AppendInt(nil, sum, 10))
		c.Int(sum)
		return nil
	}
}

// Redis on x86 computes in 80-bit floats, and keeps 17 decimals.
const (
	floatBits     = 64
	floatMaxExp   = 16384
	floatMinExp   = -16444
	floatDecimals = 17
	maxFloatBytes = 5119
)

var floatSyntax = regexp.MustCompile(`(?i)^[-+]?(inf|infinity|(\d+\.?\d*|\.\d+)(e[-+]?\d{1,6})?|0x([\da-f]+\.?[\da-f]*|\.[\da-f]+)(p[-+]?\d{1,6})?)$`)

func parseFloat(text []byte) (*big.Float, bool) {
	if len(text) > maxFloatBytes || !floatSyntax.Match(text) {
		return nil, false
	}
	f, _, err := big.ParseFloat(strings.TrimSuffix(strings.ToLower(string(text)), "inity"), 0, floatBits, big.ToNearestEven)
	return f, err == nil && f.MantExp(nil) <= floatMaxExp && f.MantExp(nil) >= floatMinExp
}

func incrementFloat(c *call) error {
	old := c.Get(c.args[0])
	text := old.Value
	if text == nil {
		text = []byte("0")
	}
	sum, sumOK := parseFloat(text)
	delta, deltaOK := parseFloat(c.args[1])
	if !sumOK || !deltaOK {
		return replyError("ERR value is not a valid float")
	}
	if sum.IsInf() || delta.IsInf() || sum.Add(sum, delta).MantExp(nil) > floatMaxExp {
		return replyError("ERR increment would produce NaN or Infinity")
	}
	result := strings.TrimSuffix(strings.TrimRight(sum.Text('f', floatDecimals), "0"), ".")
	if result == "-0" {
		result = "0"
	}
	c.replace(old, []byte(result))
	return c.value([]byte(result))
}
