// The paper's algorithms on a CPU. The twin of methods/weights/multiplicative.py.
#pragma once

#include "prepare/prepared.h"
#include "weights/sweep.h"

namespace jaxalloc {
namespace {

inline bool fits_in_lanes(const Information<Real>& candidates, const Bucket& bucket) {
  constexpr double kMostEntries = 1 << 15;
  return double(max(candidates.k, bucket.p)) * candidates.r * bucket.p <= kMostEntries;
}

// One large problem, by passes over its candidates.
inline void multiplicative_alone(const Solve<Real>& call, int64_t index, Arena& arena) {
  const Prepared problem(arena, call.problems, index, Prepared::kSolve);
  if (problem.fault != kNoFault) return fail(call, index, problem.fault);
  const List& list = problem.usable;
  const Basis<Real>& basis = problem.basis;
  const Vector<Real> weights = arena.vector(list.count), g = arena.vector(list.count);
  for (int l = 0; l < list.count; ++l)
    weights[l] = problem.init ? problem.init[l] : Real(1) / list.count;
  Assessment<Real> found(arena, basis);
  Real step = kInfinity;
  for (int iterations = 0;; ++iterations) {
    const Arena::Scope scope(arena);
    found.reset();
    add_information(arena, list, Weights{weights}, problem.transform, found.root);
    found.assess();
    if (!found.trusted && iterations == 0) return fail(call, index, kSingular);
    if (!found.trusted) return;  // precision has run out, so the last reported design stands
    problem.sensitivities(arena, list, found.dual, problem.basis.s, g);
    double mean = 0;
    for (int l = 0; l < list.count; ++l) {
      mean += double(g[l]) * weights[l];
      call.weights[index][list.position(l)] = weights[l];
    }
    const double gap = largest_size(g, list.count) - mean;
    const Real bound = found.certificate(gap), rounding = found.rounding + basis.rounding;
    conclude(call, index, {problem.value(found.score), bound, step, iterations});
    if (iterations >= problem.max_iter) return;
    if (rule_met<Real>(call.step_rule, problem.tol, step, bound, gap, rounding)) return;
    const Strip unit = all<Strip>(1 / mean);
    Strip steps = {};
    for (int n = 0; n * kStrip < list.count; ++n) {
      const Strip weight = chunks(weights)[n], sensitivity = chunks(g)[n];
      chunks(weights)[n] = basis.determinant ? update_d(weight, sensitivity, unit)
                                             : update_a(weight, sensitivity, unit, basis.p);
      steps = max(steps, abs(chunks(weights)[n] - weight));
    }
    step = largest_of(steps);
  }
}

// Small problems, in lanes. Update counts vary tenfold, so a lane takes a new problem as soon as
// its own has stopped.
class Multiplicative {
 public:
  Multiplicative(Arena& arena, const Solve<Real>& call, Bucket& bucket)
      : call_(call),
        trace_(call.problems.aim.family == Family::kTrace),
        loader_(arena, call, bucket),
        group_(arena, call, bucket),
        sweep_(arena, group_, trace_),
        weights_(arena.vector<Lanes>(group_.k)),
        previous_(arena.vector<Lanes>(group_.k)) {}

  void run() {
    for (int lane = 0; lane < kLanes; ++lane) refill(lane);
    while (any(live_)) {
      stop_if_interrupted();
      sweep_.assess(weights_);
      const Flags ended = live_ & (stops() | ~sweep_.trusted | retreated_);
      if (!any(ended)) {
        update();
        continue;
      }
      const Flags retreat = ended & ~sweep_.trusted & ~retreated_ & (iterations_ > 0);
      report(ended & ~retreat);
      if (any(retreat)) {  // precision ran out: go back one update, and report that next time
        for (int l = 0; l < group_.k; ++l) weights_[l] = retreat ? previous_[l] : weights_[l];
      }
      update();
      for (int lane = 0; lane < kLanes; ++lane) {
        if (retreat[lane]) undo_update(lane);
        if (ended[lane] && !retreat[lane]) refill(lane);
      }
    }
  }

 private:
  Flags stops() const {
    const Flags spent = iterations_ >= group_.max_iter;
    const Lanes bound = call_.step_rule ? Lanes{} : sweep_.bound();
    const Lanes rounding = sweep_.rounding + group_.rounding;
    return spent | rule_met(call_.step_rule, group_.tol, step_, bound, sweep_.gap, rounding);
  }

  void update() {
    const Vector<Lanes> next = previous_;
    View<Lanes> weights = weights_, g = sweep_.sensitivities;
    const Real p = group_.p;
    const Lanes unit = 1 / sweep_.mean;
    const bool trace = trace_;
    Lanes step[kTile] = {};
    for (int first = 0; first < group_.k; first += kTile) {
      unrolled<kTile>([&](int j) {
        const int l = first + j;
        const Lanes weight = weights[l];
        const Lanes updated =
            trace ? update_a(weight, g[l], unit, p) : update_d(weight, g[l], unit);
        next[l] = updated;
        step[j] = max(step[j], abs(updated - weight));
      });
    }
    previous_ = weights_;
    weights_ = next;
    step_ = Lanes{};
    unrolled<kTile>([&](int j) { step_ = max(step_, step[j]); });
    iterations_ -= live_;  // a true flag is -1
  }

  void undo_update(int lane) {
    for (int l = 0; l < group_.k; ++l) weights_[l][lane] = previous_[l][lane];
    iterations_[lane] -= 2;
    step_[lane] = kInfinity;
    retreated_[lane] = -1;
  }

  void report(Flags ended) {
    const LogProduct<Lanes> volume = sweep_.volume();
    const Lanes bound = sweep_.bound();
    for (int lane = 0; lane < kLanes; ++lane) {
      if (!ended[lane]) continue;
      const int64_t index = group_.problem[lane];
      if (!sweep_.trusted[lane]) {
        fail(call_, index, kSingular);
        continue;
      }
      const bool* const mask = call_.problems.candidates.mask[index];
      for (int l = 0, n = 0; l < call_.problems.candidates.k; ++l) {
        if (!mask || mask[l]) call_.weights[index][l] = weights_[n++][lane];
      }
      const double score = sweep_.score_scale() * volume.log(lane), offset = group_.offset[lane];
      const Real value = trace_ ? __builtin_exp(offset - score) : group_.p * score + offset;
      conclude(call_, index, {value, bound[lane], step_[lane], int(iterations_[lane])});
    }
  }

  void refill(int lane) {
    live_[lane] = 0;
    for (;; ++waiting_) {
      if (waiting_ == kLanes) {
        if (!loader_.load()) return;
        waiting_ = 0;
      }
      if (loader_.group.sound[waiting_]) break;
    }
    group_.copy_lane(lane, loader_.group, waiting_, trace_);
    for (int l = 0; l < group_.k; ++l) weights_[l][lane] = loader_.group.start[l][waiting_];
    live_[lane] = -1;
    retreated_[lane] = 0;
    iterations_[lane] = 0;
    step_[lane] = kInfinity;
    ++waiting_;
  }

  const Solve<Real>& call_;
  const bool trace_;
  Loader loader_;
  Group group_;
  Sweep sweep_;
  Vector<Lanes> weights_, previous_;
  Lanes step_ = {};
  Flags live_ = {}, retreated_ = {}, iterations_ = {};
  int waiting_ = kLanes;  // the loader's next lane
};

}  // namespace
}  // namespace jaxalloc
