package controller

import (
	"fmt"
	"maps"
	"slices"

	"github.com/pocedge/pocedge/internal/config"
)

// Load returns the defaults, changed by the file at path if there is one, and
// then by flags, which are named as the file's keys are.
func Load(path string, flags map[string]string) (Config, error) {
	c := Defaults()
	s := &c.Floor
	f := config.Focus{
		Ports: config.PortRange{First: c.FirstPort, Last: c.LastPort}, Priority: c.Priority, EarlyGrant: c.EarlyGrant, Buffer: s.Buffer,
		T1: s.T1, T2: s.T2, T3: s.T3, T4: s.T4, T7: s.T7, T8: s.T8, T9: s.T9, Pause: s.Pause, Ring: c.Ring,
		IdleRepeats: s.IdleRepeats, RevokeRepeats: s.RevokeRepeats,
	}
	if path != "" {
		if err := f.Load(path); err != nil {
			return Config{}, err
		}
	}
	for _, name := range slices.Sorted(maps.Keys(flags)) {
		if err := f.Set(name, flags[name]); err != nil {
			return Config{}, fmt.Errorf("--%s: %w", name, err)
		}
	}

	if len(f.SIP) > 0 {
		c.SIP = f.SIP
	}
	c.Edge, c.Trusted, c.FirstPort, c.LastPort = f.Edge, f.Trusted, f.Ports.First, f.Ports.Last
	c.Priority, c.EarlyGrant, c.Ring = f.Priority, f.EarlyGrant, f.Ring
	s.T1, s.T2, s.T3, s.T4, s.T7, s.T8, s.T9 = f.T1, f.T2, f.T3, f.T4, f.T7, f.T8, f.T9
	s.Pause, s.IdleRepeats, s.RevokeRepeats, s.Buffer = f.Pause, f.IdleRepeats, f.RevokeRepeats, f.Buffer
	for _, g := range f.Groups {
		group := Group{URI: g.URI, Name: g.Name, Type: g.Type}
		for _, m := range g.Members {
			member := Member{URI: m.URI, Name: m.Name, Priority: f.Priority, Distinguished: m.Distinguished}
			if m.Priority != nil {
				member.Priority = *m.Priority
			}
			group.Members = append(group.Members, member)
		}
		c.Groups = append(c.Groups, group)
	}
	return c, nil
}
