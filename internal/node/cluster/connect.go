package cluster

import (
	"fmt"
	"strings"
	"time"

	"github.com/redis/go-redis/v9"
	"github.com/redis/go-redis/v9/logging"
	"github.com/redis/go-redis/v9/maintnotifications"

	"github.com/pocedge/pocedge/internal/config"
	"github.com/pocedge/pocedge/internal/config/textfile"
)

// redisTimeout is how long Redis may take over one command before it counts as away.
const redisTimeout = time.Second

// The library would write a line of its own to standard error for each failed attempt.
func init() { logging.Disable() }

// connect returns a client that never repeats a command: its callers know better what to send again.
func connect(c config.Redis) (_ redis.UniversalClient, err error) {
	options := &redis.UniversalOptions{
		Addrs: c.Addresses, MasterName: c.Master, DB: c.Database, Username: c.Username,
		MaxRetries: -1, DialerRetries: 1, PoolSize: 32, ContextTimeoutEnabled: true,
		DialTimeout: redisTimeout, ReadTimeout: redisTimeout, WriteTimeout: redisTimeout,
		Protocol: 2, DisableIdentity: true, MaintNotificationsConfig: &maintnotifications.Config{Mode: maintnotifications.ModeDisabled},
	}
	if options.Password, err = readPassword(c.PasswordFile); err != nil {
		return nil, fmt.Errorf("password_file: %w", err)
	}
	if options.SentinelPassword, err = readPassword(c.SentinelPasswordFile); err != nil {
		return nil, fmt.Errorf("sentinel_password_file: %w", err)
	}
	if c.Secure {
		if options.TLSConfig, err = c.TLS.Load(); err != nil {
			return nil, fmt.Errorf("tls: %w", err)
		}
	}
	return redis.NewUniversalClient(options), nil
}

func readPassword(path string) (string, error) {
	if path == "" {
		return "", nil
	}
	text, err := textfile.Read(path, 4096)
	if text = strings.TrimSpace(text); err == nil && (text == "" || strings.Contains(text, "\n")) {
		return "", fmt.Errorf("%s: expected one line", path)
	}
	return text, err
}
