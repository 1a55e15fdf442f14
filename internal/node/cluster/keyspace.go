package cluster

import (
	"context"
	_ "embed"
	"errors"
	"slices"
	"strconv"
	"time"

	"github.com/redis/go-redis/v9"

	"github.com/pocedge/pocedge/internal/node/store"
)

const keyPrefix = "pocedge:"

//go:embed node.lua
var source string

var script = redis.NewScript(source)

// serial is a fencing number or a version of a node's records. They rise on one
// scale: an owner's versions count up from its fencing number.
type serial int64

func parseSerial(text string) serial {
	number, _ := strconv.ParseInt(text, 10, 64) // the script writes only whole numbers
	return serial(number)
}

// lease is who owns a node, as Redis has it.
type lease struct {
	fence, version serial
	age            time.Duration // since it was renewed, by Redis's clock
	state          leaseState
}

type leaseState string

// A lease in neither state is missing, or its owner has changes that Redis lacks.
const (
	current  leaseState = "current"
	released leaseState = "released"
)

func parseLease(reply []string) lease {
	return lease{parseSerial(reply[0]), parseSerial(reply[1]), time.Duration(parseSerial(reply[2])) * time.Microsecond, leaseState(reply[3])}
}

// inSync reports whether the owner's sync window is still open: no peer has been told of anything that Redis lacks.
func (l lease) inSync() bool {
	return (l.state == current || l.state == released) && l.age >= 0 && l.age < syncWindow
}

func (l lease) expired() bool { return l.state == released || l.age.Abs() > leaseTimeout }

func isFenced(err error) bool { return redis.HasErrorPrefix(err, "FENCED") }

func isStale(err error) bool { return redis.HasErrorPrefix(err, "STALE") }

func isNewer(err error) bool { return redis.HasErrorPrefix(err, "NEWER") }

// keyspace is one node's part of Redis. Its methods are the operations of node.lua.
type keyspace struct {
	client redis.UniversalClient
	node   string
	clock  *clock
}

func (k keyspace) key(name string) string { return keyPrefix + "node/" + k.node + "/" + name }

func (k keyspace) run(operation string, numbers []serial, changes store.Changes) ([]string, error) {
	keys := []string{k.key("lease"), k.key("records"), k.key("log"), k.key("draft"), k.key("queue"), k.key("backlog"), keyPrefix + "nodes"}
	args := []any{operation, k.node, store.Format, store.UserPrefix, keyPrefix}
	for _, number := range numbers {
		args = append(args, int64(number))
	}
	for key, value := range changes {
		if value != nil {
			value = append([]byte("="), value...)
		}
		args = append(args, string(key), value)
	}
	ctx, cancel := context.WithTimeout(context.Background(), redisTimeout)
	defer cancel()
	reply, err := script.Run(ctx, k.client, keys, args...).StringSlice()
	if err != nil {
		return nil, err
	}
	k.clock.set(parseSerial(reply[0]))
	return reply[1:], nil
}

func (k keyspace) readLease() (lease, error) {
	reply, err := k.run("look", nil, nil)
	if err != nil {
		return lease{}, err
	}
	return parseLease(reply), nil
}

func (k keyspace) claim(above serial) (fence serial, before lease, err error) {
	for range 2 { // a claim that is void though answered in time had a wrong clock, which the answer has set
		reply, err := k.run("claim", []serial{above, k.clock.now()}, nil)
		if err != nil {
			return 0, lease{}, err
		} else if len(reply) > 0 {
			return parseSerial(reply[0]), parseLease(reply[1:]), nil
		}
	}
	return 0, lease{}, errors.New("the claim took too long")
}

func (k keyspace) changes(since serial) (serial, store.Changes, error) {
	reply, err := k.run("changes", []serial{since}, nil)
	if err != nil {
		return 0, nil, err
	}
	changes := store.Changes{}
	for pair := range slices.Chunk(reply[1:], 2) {
		if changes[store.Key(pair[0])] = nil; pair[1] != "" {
			changes[store.Key(pair[0])] = []byte(pair[1][1:])
		}
	}
	return parseSerial(reply[0]), changes, nil
}

// scan reads some of the records. The first cursor is 0, and so is the one after the last.
func (k keyspace) scan(cursor uint64) (_ store.Changes, next uint64, _ error) {
	pairs, next, err := k.client.HScan(context.Background(), k.key("records"), cursor, "", partRecords).Result()
	part := make(store.Changes, len(pairs)/2)
	for pair := range slices.Chunk(pairs, 2) {
		part[store.Key(pair[0])] = []byte(pair[1])
	}
	return part, next, err
}

// renewal is when a write was sent, by Redis's clock, and whether its owner's sync window runs from then.
type renewal struct {
	sent        serial
	synchronous bool
}

// write makes all the changes or none, after which there must be count records.
// It may use a version for each change, of which next is the last.
func (k keyspace) write(fence, confirmed, next serial, count int, r renewal, changes store.Changes) error {
	if !fitsOneCommand(changes) {
		if err := k.writeInParts(fence, confirmed, next, changes); err != nil {
			return err
		}
		confirmed, next, changes = next, next+1, nil // what is left is to count and to renew
	}
	var synchronous serial
	if r.synchronous {
		synchronous = 1
	}
	_, err := k.run("write", []serial{fence, confirmed, next, serial(count), r.sent, synchronous}, changes)
	return err
}

// writeInParts applies nothing until Redis has every part. From then on, whoever takes over finishes the write.
func (k keyspace) writeInParts(fence, confirmed, next serial, changes store.Changes) error {
	var parts serial
	err := eachPart(changes, func(part store.Changes) error {
		_, err := k.run("queue", []serial{fence, next, parts}, part)
		parts++
		return err
	})
	if err == nil {
		_, err = k.run("commit", []serial{fence, confirmed, next, parts}, nil)
	}
	for ; parts > 0 && err == nil; parts-- {
		_, err = k.run("settle", []serial{fence, next}, nil)
	}
	return err
}

func (k keyspace) release(fence, confirmed serial) error {
	_, err := k.run("release", []serial{fence, confirmed}, nil)
	return err
}

func (k keyspace) announce(fence serial) ([]string, error) {
	return k.run("announce", []serial{fence}, nil)
}
