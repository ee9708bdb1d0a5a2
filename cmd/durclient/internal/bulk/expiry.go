package bulk

import (
	"errors"
	"fmt"
	"regexp"
	"strings"
	"time"

	"github.com/ramdur/ramdur/internal/data/kv"
)

var (
	plainNumber = regexp.MustCompile(`^\d+(\.\d+)?$`)
	leadingDays = regexp.MustCompile(`^(\d+(?:\.\d+)?)d((?:\d.*)?)$`)
)

// ParseTTL reads a number of seconds, or a duration such as 500ms, 1h30m or 7d.
func ParseTTL(text string) (time.Duration, error) {
	hours, rest := "0", text
	if plainNumber.MatchString(text) {
		rest += "s"
	} else if parts := leadingDays.FindStringSubmatch(text); parts != nil {
		hours, rest = parts[1], "0s"+parts[2]
	}
	dayHours, daysErr := time.ParseDuration(hours + "h")
	ttl, err := time.ParseDuration(rest)
	if daysErr != nil || err != nil {
		return 0, fmt.Errorf("TTL %.40q is not a number of seconds or a duration such as 90s, 1h30m or 7d, up to 100 years", text)
	}
	if dayHours > kv.MaxTTL/24 || ttl > kv.MaxTTL-24*dayHours || ttl+24*dayHours <= 0 {
		return 0, fmt.Errorf("TTL %.40q must be more than zero and at most 100 years", text)
	}
	return ttl + 24*dayHours, nil
}

// AppendDeadline writes a deadline as an import reads it, to the nanosecond.
func AppendDeadline(out []byte, deadline time.Time) []byte {
	return deadline.UTC().AppendFormat(out, time.RFC3339Nano)
}

func parseDeadline(text string, zone *time.Location) (time.Time, error) {
	deadline, err := parseTime(text, zone)
	switch {
	case err != nil:
		return deadline, fmt.Errorf("expires_at %.40q %w", text, err)
	case time.Until(deadline) > kv.MaxTTL:
		return deadline, fmt.Errorf("expires_at %.40q is more than 100 years away; leave it empty for a key that never expires", text)
	case deadline.Unix() <= 0:
		// Programs write these for "never", and reading one as "long ago" would delete the key.
		return deadline, fmt.Errorf("expires_at %.40q is not after the start of 1970; leave it empty for a key that never expires", text)
	}
	return deadline, nil
}

// parseTime takes only forms that start with the year, since 01/02/2031 has two readings.
func parseTime(text string, zone *time.Location) (time.Time, error) {
	const date = "2006-01-02"
	if text = strings.ToUpper(text); len(text) > len(date) && text[len(date)] == ' ' {
		text = text[:len(date)] + "T" + text[len(date)+1:]
	}
	for _, clock := range []string{"T15:04:05", "T15:04", ""} {
		for _, offset := range []string{"Z07:00", "Z0700", "Z07", " Z07:00", " Z0700", " UTC"} {
			if t, err := time.Parse(date+clock+offset, text); err == nil {
				return t, nil
			}
		}
		if t, err := time.Parse(date+clock, text); err == nil && zone == nil {
			return t, errors.New("has no time zone; name one with --time-zone, such as UTC or Europe/Zurich")
		} else if err == nil {
			return time.ParseInLocation(date+clock, text, zone)
		}
	}
	return time.Time{}, errors.New("is not a time of the form 2031-05-17T09:30:00Z; write it so, with the year first")
}
