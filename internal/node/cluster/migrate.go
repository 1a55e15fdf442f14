package cluster

import (
	"bytes"
	"errors"
	"fmt"
	"log/slog"
	"os"
	"path/filepath"

	"github.com/pocedge/pocedge/internal/config"
	"github.com/pocedge/pocedge/internal/node/store"
)

// Migrate moves the embedded store in dir to a node that has no records yet, and
// returns how many there were. The file is renamed, so that its calls cannot
// come back from it after they have ended.
func Migrate(c config.Config, dir string) (count int, err error) {
	if !c.State.Clustered() {
		return 0, errors.New("the configuration has no state.redis to move the records to")
	}
	path := filepath.Join(dir, store.FileName)
	if _, err := os.Stat(path); err != nil {
		return 0, err
	}
	file, err := store.OpenFile(dir)
	if err != nil {
		return 0, err
	}
	defer file.Close()
	records := store.Changes{}
	keep := func(key store.Key, value []byte) error {
		records[key] = bytes.Clone(value)
		return nil
	}
	if err := errors.Join(file.Load(keep), file.LoadIdle(keep)); err != nil {
		return 0, err
	}
	n, err := Open(c, slog.New(slog.DiscardHandler))
	if err != nil {
		return 0, err
	}
	defer n.Close()
	if err := n.fill(records); err != nil {
		return 0, fmt.Errorf("state.redis: node %s: %w", n.keys.node, err)
	}
	return len(records), os.Rename(path, path+".migrated")
}

func (n *Node) fill(records store.Changes) error {
	switch l, err := n.follow(); {
	case err != nil:
		return err
	case n.replica.records.count() > 0:
		return fmt.Errorf("it has %d records already", n.replica.records.count())
	case !l.expired():
		return errors.New("an edge is serving it")
	}
	fence, _, err := n.claim()
	if err != nil {
		return err
	}
	draft, err := n.keys.beginRewrite(fence, fence+1)
	if err == nil {
		err = eachPart(records, draft.stage)
	}
	if err == nil {
		err = draft.swap(len(records))
	}
	if err == nil {
		err = n.keys.release(fence, fence+1)
	}
	return err
}
