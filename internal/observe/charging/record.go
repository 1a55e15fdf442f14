// Package charging appends one line for each call to a file, exactly once,
// whatever crashes and log rotation do meanwhile.
package charging

import (
	"encoding/json"
	"errors"
	"time"

	"github.com/pocedge/pocedge/internal/admin/api"
)

// Record is a finished line, without its line end.
type Record struct {
	ID    string
	Ended time.Time
	Line  []byte
}

// NewRecord returns the record of a call that has ended.
func NewRecord(call api.Call, node string) Record {
	line, _ := json.Marshal(struct { // plain data cannot fail
		api.Call
		Node string `json:"node"`
	}{call, node})
	return Record{call.ID, call.Ended, line}
}

// sizeOf is the bytes that records take in the file.
func sizeOf(records []Record) (size int) {
	for _, r := range records {
		size += len(r.Line) + len("\n")
	}
	return size
}

// Parse reads a line back. The record refers to it.
func Parse(line []byte) (Record, error) {
	var fields struct {
		ID    string
		Ended time.Time
	}
	if err := json.Unmarshal(line, &fields); err != nil {
		return Record{}, err
	} else if fields.ID == "" {
		return Record{}, errors.New("a charging record needs an id")
	}
	return Record{fields.ID, fields.Ended, line}, nil
}
