package bpf

import (
	"encoding/binary"
	"encoding/json"
	"errors"
	"fmt"
	"slices"

	"github.com/cilium/ebpf"
	"github.com/cilium/ebpf/btf"
)

// layoutVersion goes up with every change to a pinned map. It is for people to read: the code compares layouts.
const layoutVersion = 1

// The maps that pass from run to run.
var pinnedMaps = []string{forwardMapRules, forwardMapStates, forwardMapControl, forwardMapPorts}

// layout describes the pinned maps by name, and is pinned beside them as JSON, which every version must
// be able to read. The kernel has the same in BTF, but gives that only to CAP_SYS_ADMIN.
type layout map[string]mapLayout

type mapLayout struct {
	Type    ebpf.MapType `json:"type"`
	Flags   uint32       `json:"flags"`
	Entries uint32       `json:"entries"`
	Key     fields       `json:"key"`
	Value   fields       `json:"value"`
}

// fields are the integers of a type, by names such as .talkers[2].ssrc.
type fields map[string]field

type field struct {
	Offset uint32 `json:"offset"`
	Size   uint32 `json:"size"`
}

func layoutOf(spec *ebpf.CollectionSpec) layout {
	l := layout{}
	for _, name := range pinnedMaps {
		m := spec.Maps[name]
		l[name] = mapLayout{m.Type, m.Flags, m.MaxEntries, fields{}, fields{}}
		l[name].Key.add("", m.Key, 0)
		l[name].Value.add("", m.Value, 0)
	}
	return l
}

func (all fields) add(name string, t btf.Type, offset uint32) {
	size, _ := btf.Sizeof(t) // whatever a map holds has a size
	switch t := btf.UnderlyingType(t).(type) {
	case *btf.Struct:
		for _, member := range t.Members {
			all.add(name+"."+member.Name, member.Type, offset+member.Offset.Bytes())
		}
	case *btf.Array:
		for i := range t.Nelems {
			all.add(fmt.Sprintf("%s[%d]", name, i), t.Type, offset+i*uint32(size)/t.Nelems)
		}
	default:
		all[name] = field{offset, uint32(size)}
	}
}

// store puts the layout in a map, the only kind of file with content that a bpffs has.
func (l layout) store() (*ebpf.Map, error) {
	text, err := json.Marshal(l)
	if err != nil {
		return nil, err
	}
	return ebpf.NewMap(&ebpf.MapSpec{
		Name: "layout", Type: ebpf.Array, KeySize: 4, ValueSize: uint32(len(text)), MaxEntries: 1,
		Contents: []ebpf.MapKV{{Key: uint32(0), Value: text}},
	})
}

func loadLayout(path string) (l layout, err error) {
	stored, err := ebpf.LoadPinnedMap(path, nil)
	if err != nil {
		return nil, err
	}
	text, err := stored.LookupBytes(uint32(0))
	if err == nil {
		err = json.Unmarshal(text, &l)
	}
	return l, errors.Join(err, stored.Close())
}

// fit reports whether all fields are integers within size bytes.
func (all fields) fit(size uint32) bool {
	for _, f := range all {
		if f.Size > 8 || uint64(f.Offset)+uint64(f.Size) > uint64(size) {
			return false
		}
	}
	return len(all) > 0
}

func (f field) isZeroIn(value []byte) bool {
	return !slices.ContainsFunc(value[f.Offset:][:f.Size], func(b byte) bool { return b != 0 })
}

// conversion turns a value of one layout into one of another.
type conversion []struct{ from, to field }

func convert(from, to fields) (c conversion) {
	for name, target := range to {
		if source, ok := from[name]; ok {
			c = append(c, struct{ from, to field }{source, target})
		}
	}
	return c
}

// apply leaves the fields that only the new layout has as they are.
func (c conversion) apply(to, from []byte) {
	for _, move := range c {
		var integer [8]byte
		copy(lowBytes(&integer, move.from.Size), from[move.from.Offset:])
		copy(to[move.to.Offset:], lowBytes(&integer, move.to.Size))
	}
}

func lowBytes(integer *[8]byte, size uint32) []byte {
	if bigEndian := binary.NativeEndian.Uint16([]byte{0, 1}) == 1; bigEndian {
		return integer[8-size:]
	}
	return integer[:size]
}
