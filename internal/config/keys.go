package config

import (
	"log/slog"
	"math"
	"time"
)

// keys lays out the file: each key, where its value goes and what it may be.
func (c *Config) keys(folder string) []key {
	path := pathFrom(folder)
	wait := duration(time.Millisecond)
	codePoint := number[uint8](0, 63)
	many := number(1, 100_000_000)
	return []key{
		section("access", c.Access.keys(path)...),
		section("core", append(c.Core.keys(path, value("share_ports", &c.Core.SharePorts, boolean)), records("controllers", &c.Core.Controllers, (*Controller).keys))...),
		value("factory", &c.Factory, sipURI),
		section("users",
			value("file", &c.Users.File, path),
			value("realm", &c.Users.Realm, realm),
			list("digest", &c.Users.Digest, algorithm).atLeastOne(),
			value("answer", &c.Users.Answer, oneOf(AnswerAutomatic, AnswerManual)),
			value("simultaneous", &c.Users.Simultaneous, boolean),
			list("override", &c.Users.Override, callerURI),
		),
		section("timers",
			value("t15", &c.Timers.T15, wait),
			value("t16", &c.Timers.T16, wait),
			value("attempts", &c.Timers.Attempts, number(1, 100)),
			value("hold", &c.Timers.Hold, orZero(wait)),
			value("answer", &c.Timers.Answer, wait),
			value("failover", &c.Timers.Failover, wait),
			value("probe", &c.Timers.Probe, wait),
			value("session", &c.Timers.Session, duration(90*time.Second)), // RFC 4028 section 4
			value("keepalive", &c.Timers.Keepalive, orZero(wait)),
		),
		section("limits",
			value("calls_per_user", &c.Limits.CallsPerUser, number(1, 1000)),
			value("sessions_per_user", &c.Limits.SessionsPerUser, number(1, 1000)),
			value("sessions_per_source", &c.Limits.SessionsPerSource, many),
			value("sessions", &c.Limits.Sessions, many),
			value("requests_per_second", &c.Limits.RequestsPerSecond, many),
			value("trusted_requests_per_second", &c.Limits.TrustedRequestsPerSecond, many),
			value("failed_logins_per_minute", &c.Limits.FailedLoginsPerMinute, many),
			value("connections", &c.Limits.Connections, many),
			value("connections_per_source", &c.Limits.ConnectionsPerSource, many),
			value("packets_per_second", &c.Limits.PacketsPerSecond, many),
			value("floor_per_second", &c.Limits.FloorPerSecond, many),
		),
		section("dscp",
			value("media", &c.DSCP.Media, codePoint),
			value("floor", &c.DSCP.Floor, codePoint),
			value("sip", &c.DSCP.SIP, codePoint),
		),
		section("fastpath",
			value("mode", &c.Fastpath.Mode, oneOf(ModeAuto, ModeXDP, ModeTCX, ModeOff)),
			value("pin", &c.Fastpath.Pin, path),
			value("flows", &c.Fastpath.Flows, number(2, 1<<21)),
		),
		section("admin",
			value("listen", &c.Admin.Listen, adminAddress),
			value("token_file", &c.Admin.TokenFile, path),
			value("profiling", &c.Admin.Profiling, boolean),
		),
		section("hep",
			value("collector", &c.HEP.Collector, collectorAddress),
			value("id", &c.HEP.ID, number(0, math.MaxInt32)),
			value("password_file", &c.HEP.PasswordFile, path),
		),
		section("charging", value("file", &c.Charging.File, path)),
		section("state", value("dir", &c.State.Dir, path), section("redis", c.State.Redis.keys(path)...)),
		section("log",
			value("level", &c.Log.Level, oneOf(slog.LevelDebug, slog.LevelInfo, slog.LevelWarn, slog.LevelError)),
			value("format", &c.Log.Format, oneOf(LogText, LogJSON)),
		),
	}
}

// keys takes the media keys that only this side has.
func (s *Side) keys(path syntax[string], media ...key) []key {
	return []key{
		list("sip", &s.SIP, listener).atLeastOne(),
		section("tls", s.TLS.keys(path)...),
		table("advertise", &s.Advertise, hostAddress),
		value("proxy", &s.Proxy, serverURI),
		section("media", append([]key{
			list("addresses", &s.Media.Addresses, localAddress).atLeastOne(),
			value("ports", &s.Media.Ports, portRange),
			section("latch_prefix",
				value("ipv4", &s.Media.LatchPrefix.IPv4, number(1, 32)),
				value("ipv6", &s.Media.LatchPrefix.IPv6, number(1, 128)),
			),
			value("send_to", &s.Media.SendTo, oneOf(ToSource, ToSDPUnlessNAT, ToSDP)),
		}, media...)...),
		list("trusted", &s.Trusted, network),
	}
}

func (t *TLS) keys(path syntax[string]) []key {
	return []key{value("certificate", &t.Certificate, path), value("key", &t.Key, path), value("ca", &t.CA, path)}
}

// keys also gives a new controller its defaults.
func (c *Controller) keys() []key {
	*c = Controller{Domain: "*", Weight: 1}
	return []key{
		value("domain", &c.Domain, domainPattern),
		value("uri", &c.URI, serverURI).mandatory(),
		value("priority", &c.Priority, number(0, 65535)),
		value("weight", &c.Weight, number(1, 65535)),
	}
}
