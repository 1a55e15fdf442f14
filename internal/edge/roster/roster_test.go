package roster

import (
	"errors"
	"fmt"
	"net/http"
	"strconv"
	"strings"
	"testing"
	"time"

	"github.com/pocedge/pocedge/internal/admin/api"
	"github.com/pocedge/pocedge/sip"
)

var (
	errStopped = errors.New("stopped")
	names      = Names{Domain: func() (string, error) { return "poc.example", nil }, MaxLength: 64}
)

func equal[T comparable](t *testing.T, what string, got, want T) {
	t.Helper()
	if got != want {
		t.Errorf("%s: got %v, want %v", what, got, want)
	}
}

func isBadRequest(t *testing.T, input string, err error) {
	t.Helper()
	if refusal, ok := errors.AsType[*api.Error](err); !ok || refusal.Status != http.StatusBadRequest {
		t.Errorf("%q: got %v, want a bad request", input, err)
	}
}

func atOnce(step func()) error { step(); return nil }
func every(int) bool           { return true }
func itself(i int) int         { return i }

// numbers lists 0 to n-1 in order, three to an instant.
func numbers(n int) *Index[int] {
	x := NewIndex[int]()
	for i := range n {
		x.Add(fmt.Sprintf("n.%04d", i), time.Unix(int64(i/3), 0), i)
	}
	return x
}

func TestAnIndexFindsWhatWasAddedAndNotRemoved(t *testing.T) {
	x := numbers(6)
	x.Remove("n.0004")
	x.Remove("unknown")
	equal(t, "length", x.Len(), 5)
	for id, want := range map[string]string{"n.0001": "1 true", "n.0005": "5 true", "n.0004": "0 false", "unknown": "0 false"} {
		equal(t, id, fmt.Sprint(x.Find(id)), want)
	}
	x.Add("a", time.Unix(9, 0), 6) // time counts before id
	equal(t, "the list", fmt.Sprint(Page(atOnce, x, api.Query{}, every, itself)), "[6 5 3 2 1 0]<nil>")
}

func TestPagesMeetAndTheLastHasNoCursor(t *testing.T) {
	even := func(i int) bool { return i%2 == 0 }
	for limit, want := range map[int]string{1: "[8][6][4][2][0]", 2: "[8 6][4 2][0]", 5: "[8 6 4 2 0]", 6: "[8 6 4 2 0]"} {
		var pages string
		for q := (api.Query{Limit: limit}); pages == "" || q.Cursor != "" && len(pages) < 99; {
			page, next, err := Page(atOnce, numbers(10), q, even, itself)
			equal(t, "error", err, nil)
			pages, q.Cursor = pages+fmt.Sprint(page), next
		}
		equal(t, "pages", pages, want)
	}
	page, _, _ := Page(atOnce, numbers(2*api.DefaultLimit), api.Query{}, every, itself)
	equal(t, "length without a limit", len(page), api.DefaultLimit)
	page, _, _ = Page(atOnce, numbers(0), api.Query{}, every, itself)
	equal(t, "an empty page is null in JSON", page == nil, false)
}

func TestACursorOutlastsItsEntryANewcomerAndARestart(t *testing.T) {
	_, next, _ := Page(atOnce, numbers(6), api.Query{Limit: 2}, every, itself)
	equal(t, "cursor", next, "1000000000.n.0004")
	restarted := numbers(7)
	restarted.Remove("n.0004")
	equal(t, "the rest", fmt.Sprint(Page(atOnce, restarted, api.Query{Cursor: next}, every, itself)), "[3 2 1 0]<nil>")
}

func TestACursorMustBeOneOfOurs(t *testing.T) {
	for _, cursor := range []string{"nonsense", "1", "1.", "x.id", ".id"} {
		_, _, err := Page(atOnce, numbers(1), api.Query{Cursor: cursor}, every, itself)
		isBadRequest(t, cursor, err)
	}
}

func TestAListingLetsTheLoopWorkBetweenStrides(t *testing.T) {
	for limit, want := range map[int]string{
		0: "[4000 2000 0] [993 1000 993 1000 514]",
		1: "[4000] [993 1000 507]", // it stops at the first that belongs on the next page
	} {
		var looks []int
		turn := func(step func()) error { looks = append(looks, 0); return atOnce(step) }
		fits := func(i int) bool { looks[len(looks)-1]++; return i%(2*stride) == 0 }
		found, _, _ := Page(turn, numbers(4*stride+500), api.Query{Limit: limit}, fits, itself)
		equal(t, "found, and entries looked at in each turn", fmt.Sprint(found, looks), want)
	}
}

func TestAListingEndsWithAPageOrTheLoop(t *testing.T) {
	turns := 0
	once := func(step func()) error {
		if turns++; turns > 1 {
			return errStopped
		}
		return atOnce(step)
	}
	_, _, err := Page(once, numbers(2*stride), api.Query{Limit: stride/viewCost - 1}, every, itself)
	equal(t, "error of a page that ends with its stride", err, nil)
	turns = 0
	_, _, err = Page(once, numbers(2*stride), api.Query{Limit: stride / viewCost}, every, itself)
	equal(t, "error", err, errStopped)
}

func TestUsersAsOperatorsTypeThem(t *testing.T) {
	longest := strings.Repeat("x", names.MaxLength-len("sip:@poc.example"))
	for name, want := range map[string]sip.URI{
		"ann": "sip:ann@poc.example", "< ann@POC.example\t>": "sip:ann@poc.example", "ann@other.example:5060": "sip:ann@other.example",
		"<sips:%61nn@poc.example:5061;transport=tls>": "sip:ann@poc.example", "sip:ann@poc.example": "sip:ann@poc.example",
		"zoë": "sip:zo%C3%AB@poc.example", "tel:+1555": "tel:+1555", "tel": "sip:tel@poc.example", "a:b": "sip:a%3Ab@poc.example",
		longest: sip.NewURI(longest, "poc.example"),
	} {
		got, err := names.User(name)
		equal(t, name, got, want)
		equal(t, name, err, nil)
	}
	for _, name := range []string{"@poc.example", "sip:poc.example", "a b@c d", " ", longest + "x"} {
		_, err := names.Filter(api.Query{User: name})
		isBadRequest(t, name, err)
	}
	stopped := Names{Domain: func() (string, error) { return "", errStopped }, MaxLength: 64}
	equal(t, "a bare name", fmt.Sprint(stopped.User("ann")), "stopped")
	equal(t, "a full one", fmt.Sprint(stopped.User("ann@h")), "sip:ann@h<nil>")
}

func TestAFilterTakesAUserOrSearches(t *testing.T) {
	for q, want := range map[api.Query]string{
		{}: "ann Annette zoë 100%", {User: "ann"}: "ann", {User: "zoë"}: "zoë", {User: "Annette"}: "",
		{Search: " ANN "}: "ann Annette", {Search: "Zoë"}: "zoë", {Search: "%c3"}: "zoë", {Search: "night"}: "100%", {Search: "nobody"}: "",
		{User: "ann", Search: "poc"}: "ann", {User: "ann", Search: "night"}: "",
	} {
		f, err := names.Filter(q)
		equal(t, "error", err, nil)
		var taken []string
		for _, texts := range [][]string{{"sip:ann@poc.example"}, {"sip:Annette@other.example"}, {"sip:zo%C3%AB@poc.example"}, {"sip:100%@h", "", "Night shift"}} {
			if f.Takes(texts[0], texts[1:]...) {
				taken = append(taken, sip.URI(texts[0]).User())
			}
		}
		equal(t, fmt.Sprintf("%+v", q), strings.Join(taken, " "), want)
	}
}

func TestTheOldestEndedCallMakesRoom(t *testing.T) {
	ended := NewEnded()
	add := func(i int) string { return ended.Add(api.Call{ID: strconv.Itoa(i), Ended: time.Unix(int64(i), 0)}) }
	for i := range maxEnded {
		equal(t, "evicted", add(i), "")
	}
	equal(t, "evicted", add(maxEnded)+" "+add(maxEnded+1), "0 1")
	for id, want := range map[string]string{"1": " false", "2": "2 true"} {
		call, ok := ended.Find(id)
		equal(t, id, fmt.Sprintf("%s %t", call.ID, ok), want)
	}
}

func TestEndedCallsAreSearchedByUserPeerGroupAndID(t *testing.T) {
	ended := NewEnded()
	for i, call := range []api.Call{{ID: "1", User: "x"}, {ID: "2", Peer: "x"}, {ID: "3", Group: "x"}, {ID: "x"}, {ID: "5", Cause: "x"}} {
		call.Ended = time.Unix(int64(i), 0)
		ended.Add(call)
	}
	calls, _, err := ended.Page(atOnce, api.Query{}, Filter{search: "x"})
	equal(t, "error", err, nil)
	var ids string
	for _, call := range calls {
		ids += call.ID
	}
	equal(t, "ids", ids, "x321")
}

func FuzzCursor(f *testing.F) {
	f.Add("1700000000.a.b")
	f.Fuzz(func(t *testing.T, text string) {
		if p, err := parseCursor(text); err == nil {
			if again, err := parseCursor(p.String()); err != nil || again != p {
				t.Errorf("%q is read as %v, and that as %v, %v", text, p, again, err)
			}
		}
	})
}
