// The paper's algorithms on a GPU, with a group of lanes for each problem. The twin of
// weights/multiplicative.h.
#pragma once

#include "cooperative/loader.h"
#include "cooperative/sweep.h"
#include "platform/grid/queue.h"
#include "prepare/prepared.h"
#include "weights/status.h"

namespace jaxalloc {
namespace {

// One group's work on the problem that it has in hand.
class CooperativeSolver {
 public:
  bool busy = false;

  PORTABLE CooperativeSolver(const Solve<Real>& call, const LaneGroup& group, Cell* memory,
                             int cells)
      : call_(call), group_(group), memory_(memory), cells_(cells) {}

  // The group is then busy, unless the problem has a fault.
  PORTABLE void begin(int64_t index) {
    index_ = index;
    tol_ = *call_.problems.tol[index];
    max_iter_ = *call_.problems.max_iter[index];
    iterations_ = 0;
    step_ = kInfinity;
    retreated_ = false;
    busy = true;
    const Status fault = load();
    if (fault != kNoFault) give_up(fault);
  }

  // Assesses the weights, and either updates them or reports them.
  PORTABLE void advance() {
    CooperativeSweep sweep(group_, space_);
    if (!sweep.assess()) return iterations_ == 0 || retreated_ ? give_up(kSingular) : retreat();
    const Real bound = efficiency_bound(sweep.gap, whitening_.rounding, sweep.rounding);
    const Real rounding = sweep.rounding + whitening_.rounding;
    const bool met = rule_met(call_.step_rule, tol_, step_, bound, sweep.gap, rounding);
    if (met || retreated_ || iterations_ >= max_iter_) {
      report(sweep.log_value() + whitening_.offset, bound);
    } else {
      update(1 / sweep.mean);
    }
  }

 private:
  PORTABLE Status load() {
    const Problems<Real>& problems = call_.problems;
    const int k = for_stored_candidates(group_, problems.candidates, index_, [](int, int) {});
    const int p = own_parameters(problems, index_);
    if (k == 0 || p == 0 || !(tol_ >= 0) || max_iter_ < 0) return kInvalidInput;
    space_ = Workspace(memory_, k, problems.candidates.r, p, problems.aim.family == Family::kTrace);
    if (space_.cells > cells_) return kOutOfMemory;  // only if native/warps.py is wrong
    CooperativeLoader loader(group_, space_, problems, index_);
    const Status fault = loader.load();
    whitening_ = loader.whitening;
    return fault;
  }

  PORTABLE void update(Real unit) {
    Real step = 0;
    group_.share(space_.k, [&](int l) {
      const Real weight = space_.weights[l], sensitivity = space_.spare[l];
      const Real updated = space_.trace ? update_a(weight, sensitivity, unit, space_.p)
                                        : update_d(weight, sensitivity, unit);
      space_.spare[l] = updated;
      step = max(abs(updated - weight), step);
    });
    space_.swap_weights();
    step_ = group_.largest(step);
    ++iterations_;
  }

  // Precision ran out: go back one update, and report that next time.
  PORTABLE void retreat() {
    space_.swap_weights();
    step_ = kInfinity;
    --iterations_;
    retreated_ = true;
  }

  PORTABLE void report(double log_value, Real bound) {
    for_stored_candidates(group_, call_.problems.candidates, index_, [&](int stored, int l) {
      call_.weights[index_][stored] = l == kMasked ? 0 : Real(space_.weights[l]);
    });
    const Real value = space_.trace ? __builtin_exp(log_value) : log_value;
    if (group_.lane == 0) conclude(call_, index_, {value, bound, step_, iterations_});
    busy = false;
  }

  PORTABLE void give_up(Status fault) {
    if (group_.lane == 0) {
      *call_.iterations[index_] = 0;
      fail(call_, index_, fault);
    }
    busy = false;
  }

  const Solve<Real>& call_;
  const LaneGroup& group_;
  Cell* const memory_;
  const int cells_;

  int64_t index_ = 0;
  Workspace space_ = {};
  Whitening whitening_ = {};
  Real tol_ = 0;
  Real step_ = 0;  // the largest change in a weight in the last update
  int max_iter_ = 0, iterations_ = 0;
  bool retreated_ = false;
};

// The warp divides into groups of the queue's width, and they solve its problems. Update counts
// vary tenfold, so a group takes a new problem as soon as its own has stopped.
PORTABLE inline void drain_queue(const WarpLaunch<Real>& work, int queue, const LaneGroup& warp,
                                 Cell* memory) {
  const LaneGroup group(warp.lane, kWarp >> queue);
  const int cells = work.cells >> queue;
  CooperativeSolver solver(work.call, group, memory + warp.lane / group.width * cells, cells);
  const int64_t begin = queue == 0 ? 0 : work.ends[queue - 1], end = work.ends[queue];
  bool drained = begin == end;
  for (;;) {
    while (!solver.busy && !drained) {
      const uint32_t claimed = group.lane == 0 ? claim(work.claimed + queue) : 0;
      const int64_t place = begin + group.of_first_lane(claimed);
      drained = place >= end;
      if (!drained) solver.begin(work.at(place));
    }
    // The groups meet before every update. Apart, they would issue their instructions in turn.
    if (!warp.any(solver.busy)) return;
    if (solver.busy) solver.advance();
  }
}

// What one lane of the grid does. `memory` is its warp's.
PORTABLE inline void run_lane(const WarpLaunch<Real>& work, Cell* memory, int lane) {
  const LaneGroup warp(lane, kWarp);
  KEEP_ROLLED
  for (int queue = 0; queue < kQueues; ++queue) {
    drain_queue(work, queue, warp, memory);
    warp.sync(Barrier::kWiderGroupsLeft);
  }
}

}  // namespace
}  // namespace jaxalloc
