// The certified method for D and A without prior or bounds. Mirrors solver/interior_point.py.
//
// Problems need nearly the same number of updates, so a register's worth runs to its end together.
#pragma once

#include "assess.h"
#include "newton.h"

namespace jaxalloc {
namespace {

constexpr int kMostSteps = 200, kPatience = 40;
constexpr Real kMargin = 1e-3, kNear = 1e-2;

class InteriorPoint {
 public:
  InteriorPoint(Arena& arena, const Batch<Real>& batch, Bucket& bucket)
      : batch_(batch),
        loader_(arena, batch, bucket),
        group_(loader_.group),
        assessor_(arena, group_, batch.trace, true),
        newton_(arena, group_.k),
        at_(arena, group_.k),
        origin_(arena, group_.k),
        landed_(arena.vector(group_.k)),
        best_weights_(arena.vector(group_.k)),
        floor_(4 * kEpsilon * square_root(Real(group_.p))) {}

  void run() {
    while (loader_.load()) {
      start();
      for (bool first = true; any(live_); first = false) advance(first);
      for (int lane = 0; lane < kLanes; ++lane) {
        if (!group_.sound[lane]) continue;
        const int32_t iterations = iterations_[lane];
        write_result(batch_, group_, lane,
                     {best_weights_, best_.score[lane], best_.bound[lane], 0, iterations});
      }
    }
  }

 private:
  struct Design {
    Lanes score, bound, gap;
    Flags landed;
  };

  void start() {
    const Lanes share = Real(0.05) / group_.count;
    for (int l = 0; l < group_.k; ++l) {
      at_.weights[l] = keep(Real(l) < group_.count, Real(0.95) * group_.start[l] + share);
      origin_.weights[l] = at_.weights[l];
    }
    best_ = {Lanes{}, all(-1), all(kInfinity), Flags{}};
    ceiling_ = tightest_gap_ = all(kInfinity);
    live_ = group_.sound, iterations_ = idle_ = Flags{};
  }

  void advance(bool first) {
    const Lanes aim = max(group_.tol * kMargin, all(floor_)), gap_before = best_.gap;
    Design inside = judge(at_.weights);
    inside.landed = first ? (inside.gap <= aim) | (group_.count == 1) : Flags{};
    offer(inside, at_.weights, live_);
    live_ &= ~inside.landed & (iterations_ < group_.max_iter);
    if (!any(live_)) return;

    const Flags overshot =
        first ? Flags{} : ~(gain(inside.score) > -8 * (floor_ + assessor_.rounding));
    const Lanes products = prepare_step(first, inside.gap);
    newton_.step(at_, group_.count, products, inside.gap);
    const Flags near = live_ & ~overshot & (min(products, inside.gap) < kNear);
    if (any(near)) {
      newton_.land(at_, group_.count, landed_);
      offer(judge(landed_), landed_, near);
    }
    const Flags sound = move(overshot, inside.score);

    const Flags progressed =
        (inside.gap < Real(0.9) * tightest_gap_) | (best_.gap < Real(0.9) * gap_before);
    note_ceiling(inside);
    idle_ = (progressed | (products > kNear)) ? Flags{} : idle_ - ~overshot;  // a true flag is -1
    iterations_ -= live_;
    const Flags patience = certified(best_) ? Flags{} + 2 : Flags{} + kPatience;
    live_ &= ~(best_.landed & (best_.gap <= aim)) & (idle_ < patience) & sound;
    live_ &=
        (iterations_ < group_.max_iter) & (iterations_ < kMostSteps) & (products >= floor_ / 100);
  }

  Design judge(const Lanes* weights) {
    assessor_.assess(weights);
    const Lanes gap = assessor_.trusted ? max(assessor_.gap, Lanes{}) : all(kInfinity);
    return {assessor_.score_scale() * assessor_.volume().log(), assessor_.bound(), gap, ~Flags{}};
  }

  Flags certified(const Design& design) const {
    return design.landed & (1 - design.bound <= group_.tol);
  }

  // A certified landing beats any interior point; otherwise the higher bound wins.
  void offer(const Design& design, const Lanes* weights, Flags eligible) {
    const Flags higher =
        (design.bound > best_.bound) | ((design.bound == best_.bound) & (design.gap < best_.gap));
    const Flags wins =
        eligible & (certified(design) == certified(best_) ? higher : certified(design));
    best_ = {wins ? design.score : best_.score, wins ? design.bound : best_.bound,
             wins ? design.gap : best_.gap, wins ? design.landed : best_.landed};
    for (int l = 0; l < group_.k; ++l) best_weights_[l] = wins ? weights[l] : best_weights_[l];
  }

  void note_ceiling(const Design& inside) {
    for (int lane = 0; lane < kLanes; ++lane) {
      const Real ceiling = inside.score[lane] + __builtin_log(1.0 + inside.gap[lane]);
      if (ceiling < ceiling_[lane])
        ceiling_[lane] = ceiling, tightest_gap_[lane] = inside.gap[lane];
    }
  }

  // How far the last step raised the barrier function.
  Lanes gain(Lanes score) const {
    LogProduct growth;
    for (int l = 0; l < group_.k; ++l)
      growth.include(nonzero(at_.weights[l]) / nonzero(origin_.weights[l]));
    return score - origin_score_ + origin_target_ * growth.log();
  }

  // Sets up the Newton system, and returns Σ w z.
  Lanes prepare_step(bool first, Lanes gap) {
    const Lanes *w = at_.weights, *g = assessor_.sensitivities;
    Lanes products = {};
    for (int l = 0; l < group_.k; ++l) {
      if (first) at_.duals[l] = keep(w[l] > 0, gap / (group_.count * w[l]));
      newton_.residual[l] = keep(w[l] > 0, g[l] - 1);
      products += w[l] * at_.duals[l];
    }
    assessor_.curvature(newton_.hessian);
    return products;
  }

  // Takes the step, or after an overshoot goes halfway back. True where the result is finite.
  Flags move(Flags overshot, Lanes score) {
    Lanes products = {};
    const auto shift = [=](Lanes& now, Lanes& origin, Lanes change) {
      origin = overshot ? origin : now;
      now = overshot ? (origin + now) / 2 : now + change;
    };
    for (int l = 0; l < group_.k; ++l) {
      shift(at_.weights[l], origin_.weights[l], newton_.change.weights[l]);
      shift(at_.duals[l], origin_.duals[l], newton_.change.duals[l]);
      products += at_.weights[l] * at_.duals[l];
    }
    origin_score_ = overshot ? origin_score_ : score;
    origin_target_ = overshot ? origin_target_ : newton_.target;
    return finite(products);
  }

  const Batch<Real>& batch_;
  Loader loader_;
  const Group& group_;
  Assessor assessor_;
  Newton newton_;
  Iterate at_, origin_;
  Lanes *landed_, *best_weights_;
  const Real floor_;  // the smallest gap that rounding lets one see
  Design best_ = {};
  Lanes origin_score_ = {}, origin_target_ = {}, ceiling_ = {}, tightest_gap_ = {};
  Flags live_ = {}, iterations_ = {}, idle_ = {};
};

}  // namespace
}  // namespace jaxalloc
