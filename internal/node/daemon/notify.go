package daemon

import "net"

// notify tells systemd of a change, as sd_notify(3) does.
func (d *daemon) notify(state string) {
	if d.NotifySocket == "" {
		return
	}
	conn, err := net.Dial("unixgram", d.NotifySocket)
	if err == nil {
		defer conn.Close()
		_, err = conn.Write([]byte(state))
	}
	if err != nil {
		d.log.Warn("cannot notify systemd", "error", err)
	}
}
