package bench

import (
	"context"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"runtime"

	"github.com/pocedge/pocedge/internal/lab/bench/cpu"
	"github.com/pocedge/pocedge/internal/lab/bench/rig"
	"github.com/pocedge/pocedge/internal/lab/bench/traffic"
)

// The edge must carry usualGroup as it comes, and is given largeGroupLimits for more.
const (
	usualGroup       = 5000
	largeGroupLimits = "trusted_requests_per_second: 50000"
)

// GroupsOptions is what Groups measures.
type GroupsOptions struct {
	Common
	Servers []Server
	Members []int
	Burst   traffic.Burst
	Workers int // Kamailio's, on each side
}

// Groups has a controlling server call groups of each size through a fresh process of each server, talk once, and hang up.
func Groups(ctx context.Context, options GroupsOptions) (*GroupsReport, error) {
	report := &GroupsReport{Results: []GroupsResult{}, PacketTime: millis(options.Burst.PacketTime), Packets: options.Burst.Packets()}
	core, end, err := report.begin()
	if err != nil {
		return nil, err
	}
	defer end()
	run := groupsRun{GroupsOptions: options, core: core, steps: steps{report: options.Progress}}
	for _, members := range options.Members {
		run.steps.total += float64(len(options.Servers)*options.Rounds) * run.roundSeconds(members)
	}
	for _, members := range options.Members {
		for _, name := range options.Servers {
			result, err := run.measure(ctx, name, members)
			if err == nil {
				report.Results = append(report.Results, result)
			} else if !report.noteMissing(string(name), err) {
				return nil, fmt.Errorf("%s: %w", name, err)
			}
		}
	}
	report.conclude()
	return report, nil
}

type groupsRun struct {
	GroupsOptions
	core  int
	steps steps
}

func (r *groupsRun) roundSeconds(members int) float64 {
	return r.Burst.Length.Seconds() + float64(members)/1000
}

func (r *groupsRun) measure(ctx context.Context, name Server, members int) (result GroupsResult, err error) {
	result = GroupsResult{Name: name, Members: members}
	network, err := rig.New(r.core)
	if err != nil {
		return result, err
	}
	defer network.Close()
	var edge *rig.Edge
	if name == Kamailio {
		err = network.StartKamailioForGroup(ctx, members, r.Workers, r.Rtpengine)
	} else {
		options := name.edgeOptions(r.Program, descriptorLimit)
		if options.Defaults = true; members > usualGroup {
			options.Limits, result.Settings = largeGroupLimits, "limits: {"+largeGroupLimits+"}"
		}
		edge, err = network.StartEdge(ctx, options)
	}
	if err != nil {
		return result, err
	}
	crew, err := network.NewCrew(ctx, members, edge != nil)
	if err != nil {
		return result, err
	}
	for range r.Rounds {
		r.steps.begin(r.roundSeconds(members), "%s: calling %s", name, counted(members, "member"))
		round, err := r.call(ctx, network, crew)
		if err != nil {
			return result, err
		}
		result.Rounds = append(result.Rounds, round)
	}
	result.sumUp()
	if r.Profiles == "" || edge == nil {
		return result, nil
	}
	return result, edge.CPUProfile(ctx, filepath.Join(r.Profiles, fmt.Sprintf("groups-%s-%d.cpu.pprof", name, members)), func() error {
		call := crew.NewCall()
		return errors.Join(call.Invite(ctx), call.Release(ctx))
	})
}

// call makes one group call, once the server has finished whatever came before.
func (r *groupsRun) call(ctx context.Context, network *rig.Rig, crew *rig.Crew) (GroupRound, error) {
	talker, err := crew.NewTalker()
	if err != nil {
		return GroupRound{}, err
	}
	defer talker.Close()
	call, seen := crew.NewCall(), groupCall{burst: r.Burst}
	runtime.GC() // so that the load's own collection is unlikely to fall in the call
	if err := awaitQuiet(ctx, network); err != nil {
		return GroupRound{}, err
	}
	loadBefore, beforeErr := cpu.Used(os.Getpid())
	seen.serverCPU, err = usedDuring(network, func() error { return call.Invite(ctx) })
	loadAfter, afterErr := cpu.Used(os.Getpid())
	if err := errors.Join(beforeErr, err, afterErr); err != nil {
		return GroupRound{}, err
	}
	seen.loadCPU, seen.invited = loadAfter-loadBefore, call.Outcomes()
	if seen.spoken, seen.heard, err = talker.Talk(ctx, r.Burst, seen.invited); err != nil {
		return GroupRound{}, err
	}
	if err := errors.Join(call.Release(ctx), awaitQuiet(ctx, network)); err != nil {
		return GroupRound{}, err
	}
	seen.ended = call.Outcomes()
	return seen.figures(), nil
}
