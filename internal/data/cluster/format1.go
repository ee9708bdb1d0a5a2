package cluster

import "github.com/ramdur/ramdur/internal/data/codec"

// In format 1 a Config is its shared fields alone. Later ones start with their number,
// where the release of format 1 expects a list. So that release cannot take up such a
// state by passing over what it does not know.
const format1ConfigFields = 3

func (c *Config) encodeFormat1(w *codec.Writer) {
	w.Array(format1ConfigFields)
	c.encodeShared(w)
}

func (c *Config) decodeFormat1(r *codec.Reader) {
	c.Format = Format1
	c.decodeShared(r)
}
