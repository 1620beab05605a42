// The paper's algorithms. Mirrors solver/multiplicative.py.
//
// Update counts vary tenfold, so a lane takes a new problem as soon as its own has stopped.
#pragma once

#include "assess.h"

namespace jaxalloc {
namespace {

inline Lanes update_d(Lanes weight, Lanes sensitivity) { return weight * sensitivity; }

inline Lanes update_a(Lanes weight, Lanes sensitivity, Real p) {
  return weight * (sensitivity + (p - 1)) * (1 / p);
}

class Multiplicative {
 public:
  Multiplicative(Arena& arena, const Batch<Real>& batch, Bucket& bucket)
      : batch_(batch),
        loader_(arena, batch, bucket),
        group_(arena, batch, bucket),
        assessor_(arena, group_, batch.trace, false),
        weights_(arena.vector(group_.k)),
        previous_(arena.vector(group_.k)) {}

  void run() {
    for (int lane = 0; lane < kLanes; ++lane) refill(lane);
    while (any(live_)) {
      assessor_.assess(weights_);
      const Flags ended = live_ & (stops() | ~assessor_.trusted | retreated_);
      if (!any(ended)) {
        update();
        continue;
      }
      const Flags retreat = ended & ~assessor_.trusted & ~retreated_ & (iterations_ > 0);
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
    if (batch_.step_rule) return spent | (step_ < group_.tol);
    const Flags at_rounding = assessor_.gap <= (assessor_.rounding + group_.rounding) / 4;
    return spent | (1 - assessor_.bound() <= group_.tol) | at_rounding | (step_ == 0);
  }

  void update() {
    Lanes* const next = previous_;
    const Lanes *weights = weights_, *g = assessor_.sensitivities;
    const Real p = group_.p;
    const bool trace = batch_.trace;
    Lanes step[kTile] = {};
    for (int first = 0; first < group_.k; first += kTile) {
      unrolled<kTile>([&](int j) {
        const int l = first + j;
        const Lanes weight = weights[l],
                    updated = trace ? update_a(weight, g[l], p) : update_d(weight, g[l]);
        next[l] = updated, step[j] = max(step[j], abs(updated - weight));
      });
    }
    previous_ = weights_, weights_ = next;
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
    const LogProduct volume = assessor_.volume();
    const Lanes bound = assessor_.bound();
    for (int lane = 0; lane < kLanes; ++lane) {
      if (!ended[lane]) continue;
      if (!assessor_.trusted[lane]) *batch_.fault[group_.problem[lane]] = kSingular;
      const Real score = assessor_.score_scale() * volume.log(lane);
      write_result(batch_, group_, lane,
                   {weights_, score, bound[lane], step_[lane], int32_t(iterations_[lane])});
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
    group_.copy_lane(lane, loader_.group, waiting_, batch_.trace);
    for (int l = 0; l < group_.k; ++l) weights_[l][lane] = loader_.group.start[l][waiting_];
    live_[lane] = -1, retreated_[lane] = 0, iterations_[lane] = 0, step_[lane] = kInfinity;
    ++waiting_;
  }

  const Batch<Real>& batch_;
  Loader loader_;
  Group group_;
  Assessor assessor_;
  Lanes *weights_, *previous_;
  Lanes step_ = {};
  Flags live_ = {}, retreated_ = {}, iterations_ = {};
  int waiting_ = kLanes;  // the loader's next lane
};

}  // namespace
}  // namespace jaxalloc
