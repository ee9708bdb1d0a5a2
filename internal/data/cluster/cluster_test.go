package cluster

import (
	"errors"
	"reflect"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/ramdur/ramdur/internal/data/codec"
	"github.com/ramdur/ramdur/internal/data/codec/codectest"
)

var (
	core      = Core{ID: 1, Name: "c", Addr: "h:1", Learner: true, Disk: 2}
	members   = Membership{Epoch: 3, LastID: 4, Cores: []Core{core}}
	settings  = Settings{History: time.Second, WindowBytes: 4096, Partitions: 2, Splits: []string{"m"}}
	ownership = Ownership{Epoch: 5, Owners: []string{"v", ""}}
	config    = Config{Format: Format1, Settings: settings, Members: members, Ownership: ownership}
	position  = Position{Index: 9, Term: 2, Time: 100, Version: 7, Floor: 4, Horizon: 3, Marks: []Mark{{Time: 90, Version: 6}}}
)

var samples = []codectest.Sample{
	{Value: &core, Hex: "9501a163a3683a31c302"},
	{Value: &members, Hex: "930304919501a163a3683a31c302"},
	{Value: &settings, Hex: "94ce3b9aca00cd10000291a16d"},
	{Value: &ownership, Hex: "920592a176a0"},
	{Value: &config, Hex: "9394ce3b9aca00cd10000291a16d930304919501a163a3683a31c302920592a176a0", Closed: true},
	{
		Value: &Config{Format: Format2, Settings: settings, Members: members, Ownership: ownership},
		Hex:   "940294ce3b9aca00cd10000291a16d930304919501a163a3683a31c302920592a176a0", Closed: true,
	},
	{Value: &Lineage{Generation: 1, Tag: 2}, Hex: "920102"},
	{
		Value: &Regrouping{Lineage: Lineage{1, 2}, Forebears: []Forebear{{Lineage{3, 4}, EntryID{5, 6}}}, Term: 7, Seats: []Seat{{8, "h:1", Lineage{9, 10}, 11}}},
		Hex:   "9492010291929203049205060791" + "9408a3683a3192090a0b", Closed: true,
	},
	{Value: &position, Hex: "9709026407040391925a06"},
	{Value: &State{Position: position, Config: config}, Hex: "929709026407040391925a069394ce3b9aca00cd10000291a16d930304919501a163a3683a31c302920592a176a0"},
}

func TestFormats(t *testing.T) { codectest.Check(t, samples) }

func FuzzDecode(f *testing.F) { codectest.Fuzz(f, samples) }

func TestRolesAreFixed(t *testing.T) {
	for number, want := range []string{"client", "core", "vnode", "cache"} {
		if got := Role(number).String(); got != want || number != slices.Index([]Role{RoleClient, RoleCore, RoleVnode, RoleCache}, Role(number)) {
			t.Errorf("role %d is %q, want %q", number, got, want)
		}
	}
}

func TestBadSettingsAreRefused(t *testing.T) {
	if err := new(DefaultSettings()).Check(); err != nil {
		t.Error(err)
	}
	for want, spoil := range map[string]func(*Settings){
		"history is 99ms":              func(s *Settings) { s.History = 99 * time.Millisecond },
		"history is 25h":               func(s *Settings) { s.History = 25 * time.Hour },
		"window is 1 KiB":              func(s *Settings) { s.WindowBytes = 1024 },
		"window is 1.5 GiB":            func(s *Settings) { s.WindowBytes = 3 << 29 },
		"0 partitions":                 func(s *Settings) { s.Partitions = 0 },
		"make 2 partitions, not 3":     func(s *Settings) { s.Partitions = 3 },
		"split key is empty":           func(s *Settings) { s.Splits = []string{""} },
		"distinct and in ascending or": func(s *Settings) { s.Partitions, s.Splits = 3, []string{"a", "a"} },
	} {
		s := settings
		spoil(&s)
		for _, err := range []error{s.Check(), codec.Unmarshal(codec.Marshal(&s), new(Settings))} {
			if err == nil || !strings.Contains(err.Error(), want) {
				t.Errorf("got %v, want %q", err, want)
			}
		}
	}
}

func TestConfigNeedsAnOwnerForEachPartition(t *testing.T) {
	short := Config{Settings: settings, Ownership: Ownership{Owners: []string{"v"}}}
	if err := codec.Unmarshal(codec.Marshal(&short), new(Config)); err == nil {
		t.Error("one owner for two partitions was accepted")
	}
}

func TestMembershipChangesLeaveTheOldValueAlone(t *testing.T) {
	first, learner, third := Core{ID: 1, Addr: "a:1", Disk: 1}, Core{ID: 2, Addr: "b:1", Learner: true}, Core{ID: 3}
	before := Membership{Epoch: 5, LastID: 3, Cores: append(make([]Core, 0, 4), first, third)}
	added := before.With(learner)
	removed := added.Without(3)
	promoted := removed.With(Core{ID: 2})
	for _, c := range []struct{ got, want Membership }{
		{before, Membership{5, 3, []Core{first, third}}},
		{added, Membership{6, 3, []Core{first, learner, third}}},
		{removed, Membership{7, 3, []Core{first, learner}}},
		{promoted, Membership{8, 3, []Core{first, {ID: 2}}}},
	} {
		if !reflect.DeepEqual(c.got, c.want) {
			t.Errorf("got %+v, want %+v", c.got, c.want)
		}
	}
	if !added.Follows(&before) || removed.Follows(&before) || before.Follows(&before) {
		t.Error("only the next epoch follows")
	}
	if !removed.Removed(3) || removed.Removed(2) || removed.Removed(4) || removed.Removed(0) {
		t.Error("only core 3 was removed")
	}
	if voters, addrs := removed.Voters(), removed.Addrs(); !slices.Equal(voters, []Core{first}) || !slices.Equal(addrs, []string{"a:1"}) {
		t.Errorf("voters %v at %v; want the first core alone", voters, addrs)
	}
}

func TestNamesAndAddresses(t *testing.T) {
	for name, good := range map[string]bool{
		"core1": true, "nœud-1": true, strings.Repeat("n", MaxNameBytes): true, strings.Repeat("n", MaxNameBytes+1): false,
		"": false, "a b": false, "a\n": false, "\x1b[2J": false, "\xff": false, "a\u202e": false,
	} {
		if err := CheckName(name); (err == nil) != good {
			t.Errorf("name %q: %v", name, err)
		}
	}
	for addr, good := range map[string]bool{
		"127.0.0.1:7400": true, "[::1]:1": true, "db.example:65535": true,
		"": false, "host": false, ":7400": false, "host:0": false, "host:65536": false, "host:http": false,
		"http://host:1": false, "a/b:1": false, "a b:1": false, "a\x1b:1": false, "\xff:1": false, strings.Repeat("h", MaxAddrBytes) + ":1": false,
	} {
		if err := CheckAddr(addr); (err == nil) != good {
			t.Errorf("address %q: %v", addr, err)
		}
	}
}

func TestConfigOfALaterFormatIsRefusedByName(t *testing.T) {
	later := config
	later.Format = NewestFormat + 1
	if err := codec.Unmarshal(codec.Marshal(&later), new(Config)); !errors.Is(err, ErrNewerFormat) {
		t.Errorf("got %v", err)
	}
}
