package journal

import "errors"

// Settle stores every change, and lets out the messages that wait for that. It is called off the loop.
func (j *Journal) Settle() {
	if j != nil {
		settled := make(chan struct{})
		j.config.Loop.Do(func() {
			j.promote(len(j.later))
			j.Commit(func(bool) { close(settled) })
		})
		select {
		case <-settled:
		case <-j.config.Closed:
		}
	}
}

// Wait returns once no write or read is under way. The loop has stopped.
func (j *Journal) Wait() {
	if j != nil {
		j.writer.Wait()
		j.reader.Wait()
	}
}

// Finish writes what is left, and closes the charging file. The loop has stopped.
// What the file does not take stays in the store.
func (j *Journal) Finish() error {
	if j == nil || j.closed() {
		return nil
	}
	j.Wait()
	j.redo() // the loop may have stopped before it heard how the last write went
	j.promote(len(j.later))
	for id := range j.dirty {
		j.written[id] = 0 // so that the calls' last counts are written
	}
	if err := j.config.Store.Write(j.collect()); err != nil || j.charges.file == nil {
		return err
	}
	j.charges.pass()
	err := j.charges.file.Close()
	j.charges.reap()
	if changes := j.collect(); len(changes) > 0 {
		err = errors.Join(err, j.config.Store.Write(changes))
	}
	return err
}

func (j *Journal) closed() bool {
	select {
	case <-j.config.Closed:
		return true
	default:
		return false
	}
}
