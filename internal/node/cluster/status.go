package cluster

import (
	"fmt"
	"sync"
	"time"

	"github.com/prometheus/client_golang/prometheus"

	"github.com/pocedge/pocedge/sip"
)

// status is what other goroutines may know of a node.
type status struct {
	mu               sync.Mutex
	owner            bool
	fencedUntil      time.Time // until when keepalived is to keep the addresses away
	fence            serial
	records, pending int
	redisErr         error     // why Redis cannot be used, or nil
	recovered        time.Time // when it last came back, or was found to have lost records
	peers            map[sip.Endpoint]time.Time

	takeovers, fenced, rewrites int
	found, missing, guessed     int
}

func (s *status) update(change func(*status)) {
	s.mu.Lock()
	defer s.mu.Unlock()
	change(s)
}

func (s *status) failure() error {
	s.mu.Lock()
	defer s.mu.Unlock()
	return s.redisErr
}

func (s *status) reachableFor() time.Duration {
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.redisErr != nil {
		return 0
	}
	return time.Since(s.recovered)
}

// report notes how the latest exchange with Redis went.
func (n *Node) report(err error) {
	var before error
	n.status.update(func(s *status) {
		if before, s.redisErr = s.redisErr, err; before != nil && err == nil {
			s.recovered = time.Now()
		}
	})
	switch {
	case isNewer(err) && !isNewer(before):
		n.log.Error("this host cannot take the node over until it is upgraded", "error", err)
	case before == nil && err != nil:
		n.log.Error("Redis is away; calls go on, and the records will catch up", "error", err)
	case before != nil && err == nil:
		n.log.Info("Redis is back")
	}
}

// Detail describes the node and Redis in two lines.
func (n *Node) Detail() string {
	s := &n.status
	s.mu.Lock()
	defer s.mu.Unlock()
	role, redis := "standby", "up"
	if s.owner {
		role = "owner"
	} else if time.Now().Before(s.fencedUntil) {
		role = "fenced"
	}
	if s.redisErr != nil {
		redis = fmt.Sprintf("away, %d records wait (%v)", s.pending, s.redisErr)
	}
	return fmt.Sprintf("node %s: %s, fence %d, %d records\nredis: %s\n", n.keys.node, role, s.fence, s.records, redis)
}

func describe(name, help string, labels ...string) *prometheus.Desc {
	return prometheus.NewDesc("pocedge_"+name, help, labels, nil)
}

var (
	ownerDesc     = describe("cluster_owner", "1 while this process serves its node, 0 while it stands by.")
	fenceDesc     = describe("cluster_fence", "The fencing number of the node's owner; 0 after a take-over without Redis.")
	recordsDesc   = describe("cluster_records", "Records in this process's copy of its node.")
	peersDesc     = describe("cluster_peers", "Other nodes that this one knows.")
	takeoversDesc = describe("cluster_takeovers_total", "Times that this process became the owner.")
	fencedDesc    = describe("cluster_fenced_total", "Times that it found that another had.")
	upDesc        = describe("redis_up", "1 while Redis answers.")
	pendingDesc   = describe("redis_pending_records", "Changed records that Redis does not have yet.")
	rewritesDesc  = describe("redis_rewrites_total", "Times that all of the node's records were written again.")
	lookupsDesc   = describe("directory_lookups_total", "Searches for a user's node, by result.", "result")
)

// Describe makes a Node a prometheus.Collector.
func (n *Node) Describe(out chan<- *prometheus.Desc) { prometheus.DescribeByCollect(n, out) }

// Collect makes a Node a prometheus.Collector.
func (n *Node) Collect(out chan<- prometheus.Metric) {
	var metrics []prometheus.Metric
	gauge := func(desc *prometheus.Desc, value float64) {
		metrics = append(metrics, prometheus.MustNewConstMetric(desc, prometheus.GaugeValue, value))
	}
	counter := func(desc *prometheus.Desc, value int, labels ...string) {
		metrics = append(metrics, prometheus.MustNewConstMetric(desc, prometheus.CounterValue, float64(value), labels...))
	}
	flag := map[bool]float64{true: 1}
	n.status.update(func(s *status) {
		gauge(ownerDesc, flag[s.owner])
		gauge(fenceDesc, float64(s.fence))
		gauge(recordsDesc, float64(s.records))
		gauge(peersDesc, float64(len(s.peers)))
		gauge(upDesc, flag[s.redisErr == nil])
		gauge(pendingDesc, float64(s.pending))
		counter(takeoversDesc, s.takeovers)
		counter(fencedDesc, s.fenced)
		counter(rewritesDesc, s.rewrites)
		counter(lookupsDesc, s.found, "found")
		counter(lookupsDesc, s.missing, "missing")
		counter(lookupsDesc, s.guessed, "guessed")
	})
	for _, metric := range metrics {
		out <- metric
	}
}
