package main

import (
	"cmp"
	"errors"
	"fmt"
	"net/netip"
	"os"
	"slices"
	"strings"
	"time"

	"github.com/spf13/pflag"

	"github.com/pocedge/pocedge/internal/config"
	"github.com/pocedge/pocedge/internal/config/textfile"
	"github.com/pocedge/pocedge/internal/lab/audio"
	"github.com/pocedge/pocedge/internal/lab/handset"
	"github.com/pocedge/pocedge/internal/lab/handset/client"
	"github.com/pocedge/pocedge/internal/lab/handset/probe"
	"github.com/pocedge/pocedge/sip"
	"github.com/pocedge/pocedge/tbcp"
)

const (
	passwordVariable = "POCEDGE_PASSWORD"
	maxSessions      = 16
)

// handsetFlags are the options of `pocedge handset`, as they were typed.
type handsetFlags struct {
	settings                         probe.Script // those that need no conversion
	edge, local, ca, factory         string
	user, passwordFile, listener     string
	answer, codec, priority          string
	talk, record                     string
	calls                            []func(domain string) (handset.Target, error)
	sessions, primary, lock          int
	noQueuing, withoutKeyboard, json bool
}

func (f *handsetFlags) register(flags *pflag.FlagSet) {
	defaults, s := config.Default(), &f.settings
	call := func(parse func(text, domain string) (handset.Target, error)) func(string) error {
		return func(text string) error {
			f.calls = append(f.calls, func(domain string) (handset.Target, error) { return parse(text, domain) })
			return nil
		}
	}
	flags.SortFlags = false
	flags.StringVar(&f.edge, "edge", defaults.Access.SIP[0].String(), "the edge's `URL`: udp://, tcp:// or tls://")
	flags.StringVar(&f.ca, "ca", "", "trust the certificates in this PEM `FILE` and not the system's")
	flags.StringVar(&f.local, "local", "", "send from this `IP` address")
	flags.StringVar(&f.factory, "factory", string(defaults.Factory), "the `URI` that opens sessions")
	flags.StringVar(&f.user, "user", "handset", "be this user: a `NAME` in the factory's domain, or a URI")
	flags.StringVar(&s.User.Name, "name", "", "show this `TEXT` to the others")
	flags.StringVar(&f.passwordFile, "password-file", "", "read the password from this `FILE` and not from $"+passwordVariable)

	flags.Func("call", "call a user, a group or a list such as bob,carol; repeat `WHOM` for more calls", call(handset.ParseTarget))
	flags.Func("chat", "join the chat `GROUP`; may be repeated too", call(handset.ParseChat))
	flags.StringVar(&f.answer, "answer", string(handset.AnswerAuto), "answer calls in this `MODE`: auto, manual, busy or decline")
	flags.IntVar(&f.sessions, "sessions", 1, "hold at least `N` sessions")
	flags.IntVar(&f.primary, "primary", 0, "let session `N` interrupt the others")
	flags.IntVar(&f.lock, "lock", 0, "hear session `N` alone")

	flags.StringVar(&f.talk, "talk", "", "talk from this WAV `FILE` and not in a tone")
	flags.StringVar(&f.record, "record", "", "write what is heard to this WAV `FILE`")
	flags.StringVar(&f.codec, "codec", string(audio.ALaw), "prefer this `LAW` of G.711: PCMA or PCMU")
	flags.StringVar(&f.priority, "priority", tbcp.PriorityNormal.String(), "ask for the floor at this `LEVEL`: normal, high or pre-emptive")
	flags.BoolVar(&f.noQueuing, "no-queuing", false, "be denied a floor that is taken, and not queued")

	flags.BoolVar(&f.withoutKeyboard, "script", false, "run without the keyboard")
	flags.BoolVar(&f.json, "json", false, "print only the report, as JSON")
	flags.IntVar(&s.Bursts, "hear", 0, "wait until `N` bursts have been heard")
	flags.DurationVar(&s.Stay, "stay", 0, "stay for at least this `TIME`")
	flags.StringVar(&f.listener, "listener", "", "also be this `USER`, and measure what it loses of the speech")
	flags.DurationVar(&s.MaxGrant, "max-grant", 0, "fail if the floor takes more than this `TIME`")
	flags.Float64Var(&s.MaxLoss, "max-loss", 5, "fail if more than this `PERCENT` of the speech is lost")
	flags.DurationVar(&s.Timeout, "timeout", 30*time.Second, "fail after this `TIME`, beyond --stay and the speech")

	s.Timers = client.DefaultTimers()
	flags.DurationVar(&s.Timers.T10, "t10", s.Timers.T10, "the `TIME` between Releases")
	flags.IntVar(&s.Timers.Releases, "releases", s.Timers.Releases, "give up after `N` Releases")
	flags.DurationVar(&s.Timers.T11, "t11", s.Timers.T11, "the `TIME` between Requests")
	flags.IntVar(&s.Timers.Requests, "requests", s.Timers.Requests, "give up after `N` Requests")
	flags.DurationVar(&s.Timers.T13, "t13", s.Timers.T13, "the `TIME` of silence that ends another's burst")
	flags.DurationVar(&s.KeepAlive, "keepalive", handset.DefaultKeepAlive, "the `TIME` between keep-alives")
}

func (*handsetFlags) scripted(flags *pflag.FlagSet) bool {
	return slices.ContainsFunc([]string{"script", "json", "hear", "stay", "listener", "max-grant", "max-loss", "timeout"}, flags.Changed)
}

// script checks the options and converts them, but for the two WAV files.
func (f *handsetFlags) script() (probe.Script, error) {
	s := f.settings
	for _, step := range []func(*probe.Script) error{f.readNumbers, f.readEdge, f.readUser, f.readChoices, f.readCalls} {
		if err := step(&s); err != nil {
			return s, err
		}
	}
	return s, nil
}

func (f *handsetFlags) readNumbers(s *probe.Script) error {
	switch t := s.Timers; {
	case min(t.T10, t.T11, t.T13, s.KeepAlive, s.Timeout) < 10*time.Millisecond:
		return errors.New("--t10, --t11, --t13, --keepalive and --timeout must be at least 10ms")
	case min(t.Releases, t.Requests, f.sessions) < 1:
		return errors.New("--releases, --requests and --sessions must be at least 1")
	case min(s.Stay, s.MaxGrant) < 0 || min(s.Bursts, f.primary, f.lock) < 0:
		return errors.New("--stay, --max-grant, --hear, --primary and --lock must not be negative")
	case !(s.MaxLoss >= 0 && s.MaxLoss <= 100):
		return errors.New("--max-loss must be from 0 to 100")
	case f.listener != "" && s.Bursts > 0:
		return errors.New("--listener and --hear measure different speech; give one of them")
	}
	return nil
}

func (f *handsetFlags) readEdge(s *probe.Script) (err error) {
	if s.Edge, err = handset.ParseEdge(f.edge); err != nil {
		return fmt.Errorf("--edge: %w", err)
	}
	if f.ca != "" && s.Edge.Transport != sip.TLS {
		return errors.New("--ca needs an --edge with tls://")
	}
	if s.TLS, err = (config.TLS{CA: f.ca}).Load(); err != nil {
		return fmt.Errorf("--%w", err)
	}
	if f.local != "" {
		if s.Local, err = netip.ParseAddr(f.local); err != nil {
			return fmt.Errorf("--local: expected an IP address, got %q", f.local)
		}
	}
	if s.Factory, err = sip.ParseURI(f.factory); err != nil {
		return fmt.Errorf("--factory: %w", err)
	}
	return nil
}

func (f *handsetFlags) readUser(s *probe.Script) (err error) {
	if s.User.URI, err = handset.ParseName(f.user, s.Factory.Host()); err != nil {
		return fmt.Errorf("--user: %w", err)
	}
	if s.Password = os.Getenv(passwordVariable); f.passwordFile == "" {
		return nil
	}
	text, err := textfile.Read(f.passwordFile, 1<<20)
	s.Password, _, _ = strings.Cut(strings.TrimLeft(text, "\n"), "\n")
	switch {
	case err != nil:
		return fmt.Errorf("--password-file: %w", err)
	case s.Password == "":
		return fmt.Errorf("--password-file: %s is empty", f.passwordFile)
	case strings.Contains(s.Password, textfile.Unreadable):
		return fmt.Errorf("--password-file: %s %s", f.passwordFile, textfile.NotUnicode)
	}
	return nil
}

func (f *handsetFlags) readChoices(s *probe.Script) error {
	s.Queuing = !f.noQueuing
	return cmp.Or(
		choose(&s.Answer, "answer", f.answer, handset.AnswerAuto, handset.AnswerManual, handset.AnswerBusy, handset.AnswerDecline),
		choose(&s.Law, "codec", f.codec, audio.ALaw, audio.MuLaw),
		choose(&s.Priority, "priority", f.priority, tbcp.PriorityNormal, tbcp.PriorityHigh, tbcp.PriorityPreemptive),
	)
}

// choose sets chosen to the option that text names, in any letter case and with or without hyphens.
func choose[T any](chosen *T, flag, text string, options ...T) error {
	var names []string
	for _, option := range options {
		name := fmt.Sprint(option)
		if strings.EqualFold(strings.ReplaceAll(name, "-", ""), strings.ReplaceAll(text, "-", "")) {
			*chosen = option
			return nil
		}
		names = append(names, name)
	}
	return fmt.Errorf("--%s: expected one of %s; got %q", flag, strings.Join(names, ", "), text)
}

func (f *handsetFlags) readCalls(s *probe.Script) (err error) {
	domain := cmp.Or(s.User.URI.Host(), s.Factory.Host())
	for _, parse := range f.calls {
		target, err := parse(domain)
		if err != nil {
			return fmt.Errorf("cannot call: %w", err)
		}
		s.Calls = append(s.Calls, target)
	}
	if f.listener != "" {
		if s.Listener, err = handset.ParseName(f.listener, domain); err != nil {
			return fmt.Errorf("--listener: %w", err)
		}
		if len(s.Calls) == 0 {
			s.Calls = []handset.Target{{s.Listener}}
		}
	}
	count := max(f.sessions, len(s.Calls))
	switch {
	case count > maxSessions:
		return fmt.Errorf("a handset holds at most %d sessions", maxSessions)
	case max(f.primary, f.lock) > count:
		return fmt.Errorf("--primary and --lock must name one of the %d sessions", count)
	}
	for number := 1; number <= count; number++ {
		s.Sessions = append(s.Sessions, handset.Preferences{Primary: number == f.primary, Locked: number == f.lock})
	}
	return nil
}
