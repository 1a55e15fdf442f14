package cluster

import (
	"fmt"
	"log/slog"
	"os"
	"path/filepath"
	"strings"
	"syscall"
	"testing"

	"github.com/pocedge/pocedge/internal/config"
	"github.com/pocedge/pocedge/internal/node/store"
	"github.com/pocedge/pocedge/internal/testkit/redistest"
	"github.com/pocedge/pocedge/internal/testkit/testenv"
)

func fileWith(t *testing.T, text string) string {
	path := filepath.Join(t.TempDir(), "password")
	must(t, os.WriteFile(path, []byte(text), 0o600))
	return path
}

// overTLS returns the settings of a server that speaks only TLS and asks for a certificate, and of its client.
func overTLS(t *testing.T) (string, config.Redis) {
	certificate, key := testenv.Certificate(t, "127.0.0.1")
	return fmt.Sprintf("port 0\ntls-port PORT\ntls-cert-file %q\ntls-key-file %q\ntls-ca-cert-file %[1]q\ntls-replication yes\n", certificate, key),
		config.Redis{Secure: true, TLS: config.TLS{Certificate: certificate, Key: key, CA: certificate}}
}

func TestSentinelPromotesAReplicaThatIsBehind(t *testing.T) {
	t.Parallel()
	secure, redis := overTLS(t)
	data := secure + "requirepass data-secret\nmasterauth data-secret\nrepl-diskless-sync-delay 0\n"
	master := redistest.Start(t, data)
	replica := redistest.Start(t, data+fmt.Sprint("replicaof 127.0.0.1 ", master.Port))
	replica.Await("sync: Finished with success")
	sentinel := redistest.Start(t, secure+fmt.Sprintf("requirepass watch-secret\nsentinel monitor poc 127.0.0.1 %d 1\n", master.Port)+
		"sentinel auth-pass poc data-secret\nsentinel down-after-milliseconds poc 2000\nsentinel failover-timeout poc 3000")
	sentinel.Await("+slave")

	redis.PasswordFile, redis.Addresses = fileWith(t, "\ufeffdata-secret\r\n"), []string{replica.Address()}
	c := config.Default()
	c.State.Redis = redis
	onReplica := process(t, c)
	redis.Master, redis.Addresses, redis.SentinelPasswordFile = "poc", []string{sentinel.Address()}, fileWith(t, "watch-secret")
	c.State.Redis = redis
	owner := take(t, process(t, c))
	write(t, owner, "ann bob")
	inRedis(t, onReplica, "ann bob")

	replica.Signal(syscall.SIGSTOP)
	must(t, owner.keys.client.ClientKillByFilter(t.Context(), "TYPE", "replica").Err())
	write(t, owner, "-bob cat")
	inRedis(t, owner.Node, "ann cat")
	master.Kill()
	replica.Signal(syscall.SIGCONT)
	inRedis(t, onReplica, "ann bob")
	write(t, owner, "dan")
	sentinel.Await("+switch-master")
	inRedis(t, onReplica, "ann cat dan")
}

func TestSettingsThatRedisRefusesStopTheStart(t *testing.T) {
	t.Parallel()
	secure, good := overTLS(t)
	server := redistest.Start(t, secure+"user default off\nuser edge on >right-secret ~pocedge:* +@all -@admin")
	good.Addresses, good.Username, good.PasswordFile, good.Database = []string{server.Address()}, "edge", fileWith(t, "right-secret\n"), 3
	stranger, _ := testenv.Certificate(t, "127.0.0.1")
	refused := func(want string, spoil func(*config.Redis)) {
		t.Helper()
		c := config.Default()
		c.State.Redis = good
		spoil(&c.State.Redis)
		if _, err := Open(c, slog.New(slog.DiscardHandler)); err == nil || !strings.Contains(err.Error(), want) || strings.Contains(err.Error(), "-secret") {
			t.Errorf("want %q and no password, got %v", want, err)
		}
	}
	refused("WRONGPASS", func(r *config.Redis) { r.PasswordFile = fileWith(t, "wrong-secret") })
	refused("NOAUTH", func(r *config.Redis) { r.Username, r.PasswordFile = "", "" })
	refused("expected one line", func(r *config.Redis) { r.PasswordFile = fileWith(t, "one-secret\ntwo-secret\n") })
	refused("state.redis.password_file", func(r *config.Redis) { r.PasswordFile += ".absent" })
	refused("certificate", func(r *config.Redis) { r.TLS.CA = stranger })

	c := config.Default()
	c.State.Redis = good
	owner := take(t, process(t, c))
	write(t, owner, "ann")
	inRedis(t, owner.Node, "ann")
	must(t, owner.Close())
	must(t, owner.keys.client.HSet(t.Context(), owner.keys.key("lease"), "format", store.Format+1).Err())
	refused("newer release", func(*config.Redis) {})
}
