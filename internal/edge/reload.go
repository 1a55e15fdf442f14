package edge

import (
	"crypto/tls"
	"errors"
	"fmt"
	"reflect"

	"github.com/pocedge/pocedge/internal/config"
	"github.com/pocedge/pocedge/internal/edge/admission"
	"github.com/pocedge/pocedge/internal/edge/routing"
)

// Reload takes the controlling servers, trusted sources, users, limits and
// certificates of c. On an error nothing changes. Other keys need a restart, and
// a change to them is logged.
func (e *Edge) Reload(c config.Config) error {
	c, err := expand(c)
	if err != nil {
		return err
	}
	files, err := loadFiles(c)
	if err != nil {
		return err
	}
	stuck := e.do(func() {
		var controllers routing.Controllers
		if controllers, err = e.core.routes.PrepareControllers(c.Core.Controllers); err != nil {
			return
		}
		running := &e.config
		running.TakeReloadable(c)
		e.realm.Reload(*running, files.accounts)
		e.limits.Reload(running.Limits)
		e.access.routes.SetTrusted(running.Access.Trusted)
		e.core.routes.SetTrusted(running.Core.Trusted)
		e.access.agent.Reconfigure(files.accessTLS, connectionLimits(c.Limits))
		e.core.agent.Reconfigure(files.coreTLS, connectionLimits(c.Limits))
		e.relay.SetLimits(relayLimits(c.Limits))
		e.core.routes.UseControllers(controllers)
		if !reflect.DeepEqual(*running, c) {
			e.log.Warn("some changed keys take effect only at the next start")
		}
	})
	return errors.Join(stuck, err)
}

// files are those that a configuration names.
type files struct {
	accounts           admission.Accounts
	accessTLS, coreTLS *tls.Config
}

func loadFiles(c config.Config) (f files, _ error) {
	var usersErr, accessErr, coreErr error
	f.accounts, usersErr = admission.LoadAccounts(c.Users)
	f.accessTLS, accessErr = c.Access.TLS.Load()
	f.coreTLS, coreErr = c.Core.TLS.Load()
	return f, errors.Join(usersErr, keyError("access.tls", accessErr), keyError("core.tls", coreErr))
}

// Check reports what in the files that c names would stop an edge from starting.
func Check(c config.Config) error {
	_, err := loadFiles(c)
	return err
}

func keyError(key string, err error) error {
	if err != nil {
		return fmt.Errorf("%s: %w", key, err)
	}
	return nil
}

func expand(c config.Config) (config.Config, error) {
	host, err := config.HostAddresses()
	if err != nil {
		return c, err
	}
	return c.Expand(host)
}
