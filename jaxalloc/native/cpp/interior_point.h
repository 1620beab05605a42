// The certified method, on a few whitened candidates. The twin of methods/interior_point.py.
//
// Problems need nearly the same number of updates, so a register's worth runs to its end together.
#pragma once

#include "assess.h"
#include "newton.h"

namespace jaxalloc {
namespace {

constexpr Real kMostSteps = 200;        // on one set of candidates
constexpr Real kPatience = 40;          // updates without progress before giving up
constexpr Real kCertifiedPatience = 2;  // the same, once tol is met
constexpr Real kMargin = 1e-3;          // the search aims this far below tol, to settle the support
constexpr Real kNear = 1e-2;            // the relative gap at which landings begin
constexpr Real kInteriorShare = 0.05;   // of equal weights, mixed into `init`
constexpr Real kProgress = 0.9;         // a gap that falls to this share of the last is moving
constexpr Real kVisibleGap = 4;         // a gap below this many times ε√p cannot be told from zero
constexpr Real kScoreNoise = 8;         // a step that loses this times the rounding has overshot
constexpr Real kExhausted = 1e-2;       // products below this share of the visible gap are spent
constexpr Real kTotalNoise = 32;        // a sum of weights is found to within this many times ε

// Weights, with a dual H that bounds the optimum's score by witness + log(1 + its gap).
template <class V>
struct Design {
  const int k, p, s;
  V* const weights;
  const Matrix<V> dual;
  V score = all<V>(kNaN), witness = {};
  V bound = all<V>(-1);
  V gap = all<V>(kInfinity);  // as the bound has it, before the allowance for rounding
  FlagsOf<V> landed = {};     // weights off the support are exactly on their bounds

  Design(Arena& arena, int k, int p, int s)
      : k(k), p(p), s(s), weights(arena.vector<V>(k)), dual(arena.matrix<V>(p, s)) {}

  void take_dual(FlagsOf<V> where, const Design& other) {
    for (int i = 0; i < p; ++i) {
      for (int j = 0; j < s; ++j) dual(i, j) = where ? other.dual(i, j) : dual(i, j);
    }
    witness = where ? other.witness : witness;
  }

  void take(FlagsOf<V> where, const Design& other) {
    if (!any(where)) return;
    take_dual(where, other);
    for (int l = 0; l < k; ++l) weights[l] = where ? other.weights[l] : weights[l];
    score = where ? other.score : score, bound = where ? other.bound : bound;
    gap = where ? other.gap : gap, landed = where ? other.landed : landed;
  }
};

template <class V>
class InteriorPoint {
  using Flag = FlagsOf<V>;

 public:
  Design<V> best;
  Design<V> tightest;  // the interior iterate with the lowest ceiling on the optimum
  V iterations = {};

  // Runs the search to its end.
  InteriorPoint(Arena& arena, const Members<V>& problem)
      : best(arena, problem.k, problem.basis.p, problem.basis.s),
        tightest(arena, best.k, best.p, best.s),
        problem_(problem),
        k_(problem.k),
        inside_(arena, k_, best.p, best.s),
        landing_(arena, k_, best.p, best.s),
        at_(arena, problem.capped ? 2 : 1, k_),
        origin_(arena, at_.sides, k_),
        active_(arena.matrix<V>(at_.sides, k_)),
        room_(arena.vector<V>(k_)),
        assessor_(arena, problem),
        newton_(arena, at_, active_),
        floor_(kVisibleGap * kEpsilon * sqrt(problem.basis.rank)),
        live_(problem.max_iter >= 0) {
    start();
    for (bool first = true; any(live_); first = false) advance(first);
  }

 private:
  // A point inside the bounds, near `init` if there is one.
  void start() {
    const V *lower = problem_.lower, *upper = problem_.upper, total = problem_.total;
    V least = {}, most = {}, movable = {}, all_room = {};
    for (int l = 0; l < k_; ++l) {
      least += lower[l], most += upper[l], movable += keep(upper[l] > lower[l], all<V>(1));
    }
    const V slack = kTotalNoise * kEpsilon * total;
    spare_ = max(total - least, V{});
    loose_ = (least < total - slack) & (most > total + slack) & (movable > 1);
    for (int l = 0; l < k_; ++l) all_room += room_[l] = min(upper[l] - lower[l], spare_);
    V* const near = landing_.weights;
    const Flag warm = fit_init(near);
    const V even = spare_ / nonzero(all_room);
    for (int l = 0; l < k_; ++l) {
      const V range = upper[l] - lower[l], equal = room_[l] * even;
      const V above = warm ? (1 - kInteriorShare) * near[l] + kInteriorShare * equal : equal;
      const Flag moves = loose_ & (range > 0);
      inside_.weights[l] = most <= total + slack ? upper[l] : min(lower[l] + above, upper[l]);
      activate(0, l, moves, above);
      if (problem_.capped) activate(1, l, moves & (range < total - least), range - above);
    }
  }

  void activate(int side, int l, Flag active, V slack) {
    active_(side, l) = keep(active, all<V>(1));
    origin_.slacks(side, l) = at_.slacks(side, l) = active ? slack : all<V>(1);
  }

  // What `init` has above the lower bounds, fitted to the room and the total. False without one.
  Flag fit_init(V* above) const {
    V given = {}, missing = spare_, leeway = {};
    for (int l = 0; l < k_; ++l) {
      given += problem_.init[l];
      missing -= above[l] = min(max(problem_.init[l] - problem_.lower[l], V{}), room_[l]);
    }
    const auto room_of = [&](int l) { return missing > 0 ? room_[l] - above[l] : above[l]; };
    for (int l = 0; l < k_; ++l) leeway += room_of(l);
    const V share = missing / nonzero(leeway);
    for (int l = 0; l < k_; ++l) above[l] = min(max(above[l] + room_of(l) * share, V{}), room_[l]);
    return given > 0;
  }

  // Assesses the iterate and, unless that ends the search, makes one update.
  void advance(bool first) {
    const V earlier_gap = best.gap, earlier_tightest_gap = tightest.gap;
    survey(first);
    remember();
    live_ &= (!inside_.landed) & (iterations < problem_.max_iter);
    if (!any(live_)) return;

    const Flag overshot = first ? Flag{} : has_overshot();
    set_system(first);
    const V products = at_.complementarity();
    newton_.step(products, inside_.gap);
    const Flag near = live_ & (!overshot) & (min(products, inside_.gap) < kNear * stake_);
    if (any(near)) land(), offer(landing_, near);
    move(overshot);

    const Flag progressed = (inside_.gap < kProgress * earlier_tightest_gap) |
                            (best.gap < kProgress * earlier_gap) | (products > kNear * stake_);
    idle_ = keep(!progressed, idle_ + keep(!overshot, all<V>(1)));
    iterations += keep(live_, all<V>(1));
    live_ &= !finished(products);
  }

  void survey(bool first) {
    const V *lower = problem_.lower, *g = assessor_.sensitivities;
    V* const w = inside_.weights;
    for (int l = 0; l < k_; ++l) {
      w[l] = active_(0, l) > 0 ? min(lower[l] + at_.slacks(0, l), problem_.upper[l]) : w[l];
    }
    judge(inside_);
    stake_ = V{};
    for (int l = 0; l < k_; ++l) stake_ += g[l] * (w[l] - lower[l]);
    aim_ = max(problem_.tol * kMargin, floor_) * stake_;
    inside_.landed = first ? Flag((!loose_) | (inside_.gap <= aim_)) : Flag{};
  }

  // Keeps the iterate if it is the best design so far, or has the lowest ceiling.
  void remember() {
    offer(inside_, live_);
    const V ceiling = inside_.score + log1p(inside_.gap);
    const Flag tighter = live_ & assessor_.found.trusted & !(ceiling >= ceiling_);
    ceiling_ = tighter ? ceiling : ceiling_;
    if (!problem_.basis.full_rank) tightest.take(tighter, inside_);
    tightest.gap = tighter ? inside_.gap : tightest.gap;
  }

  // Whether the last step lowered the barrier function, as it can when M is nearly singular.
  Flag has_overshot() const {
    LogProduct<V> growth;
    at_.each([&](int side, int l, Real) {
      growth.include(at_.slacks(side, l) / origin_.slacks(side, l));
    });
    const V gain = inside_.score - origin_score_ + origin_target_ * growth.log();
    return !(gain > -kScoreNoise * (floor_ + assessor_.found.rounding));
  }

  // The first iterate gets duals that spread its gap evenly over the bounds.
  void set_system(bool first) {
    const V* const g = assessor_.sensitivities;
    V level = {}, inertia = {}, bounds = {};
    for (int l = 0; l < k_; ++l) {
      const V slack = active_(0, l) * min(at_.slacks(0, l), at_.slacks(at_.sides - 1, l));
      level += g[l] * slack, inertia += slack;
    }
    level /= nonzero(inertia);
    for (int l = 0; l < k_; ++l) newton_.residual[l] = g[l] - level;
    assessor_.curvature(newton_.hessian);
    if (!first) return;
    at_.each([&](int side, int l, Real) { bounds += active_(side, l); });
    at_.each([&](int side, int l, Real) {
      at_.duals(side, l) = keep(active_(side, l) > 0, inside_.gap / (bounds * at_.slacks(side, l)));
    });
  }

  // Puts the held weights on their bounds, restores the total and certifies the result.
  void land() {
    const V *lower = problem_.lower, *upper = problem_.upper, total = problem_.total;
    V* const w = landing_.weights;
    const auto clipped = [&](int l, V weight) { return min(max(weight, lower[l]), upper[l]); };
    const auto room = [&](int l) { return min(w[l] - lower[l], upper[l] - w[l]); };
    newton_.land(w);
    V sum = {}, leeway = {}, restored = {};
    for (int l = 0; l < k_; ++l) {
      const V moved = clipped(l, inside_.weights[l] + w[l]);
      const Flag high = newton_.held(at_.sides - 1, l) > 0;
      w[l] = newton_.held(0, l) > 0 ? lower[l] : high ? upper[l] : moved;
      sum += w[l], leeway += room(l);
    }
    const V share = (total - sum) / nonzero(leeway);
    for (int l = 0; l < k_; ++l) restored += w[l] = clipped(l, w[l] + room(l) * share);
    judge(landing_);
    if (!problem_.basis.full_rank) vouch();
    landing_.landed = abs(restored - total) <= kTotalNoise * kEpsilon * total;
    landing_.bound = landing_.landed ? landing_.bound : all<V>(-1);
  }

  // A singular M has many generalised inverses, and few of them prove anything. The interior
  // iterate's ceiling holds for every design, so it certifies this one too.
  void vouch() {
    const Assessment<V>& found = assessor_.found;
    const V gap = expm1(max(V{}, ceiling_ - landing_.score));
    const Flag better = found.trusted & (!found.regular) & (gap < landing_.gap);
    landing_.take_dual(better, tightest);
    landing_.bound = better ? found.certificate(gap) : landing_.bound;
    landing_.gap = better ? gap : landing_.gap;
  }

  // Takes the step or, after an overshoot, goes halfway back.
  void move(Flag overshot) {
    const auto shift = [=](V& now, V& origin, V change) {
      origin = overshot ? origin : now;
      now = overshot ? (origin + now) / 2 : now + change;
    };
    at_.each([&](int side, int l, Real) {
      shift(at_.slacks(side, l), origin_.slacks(side, l), newton_.change.slacks(side, l));
      shift(at_.duals(side, l), origin_.duals(side, l), newton_.change.duals(side, l));
    });
    origin_score_ = overshot ? origin_score_ : inside_.score;
    origin_target_ = overshot ? origin_target_ : newton_.target;
  }

  Flag finished(V products) const {
    const Flag on_target = best.landed & (best.gap <= aim_);
    const Flag stuck = idle_ >= (certified(best) ? all<V>(kCertifiedPatience) : all<V>(kPatience));
    const Flag out_of_updates = iterations >= min(problem_.max_iter, all<V>(kMostSteps));
    const Flag out_of_precision = products < floor_ * stake_ * kExhausted;
    return on_target | stuck | out_of_updates | out_of_precision | !finite(at_.complementarity());
  }

  void judge(Design<V>& design) {
    assessor_.assess(design.weights);
    const Assessment<V>& found = assessor_.found;
    V gap = best_response();
    for (int l = 0; l < k_; ++l) {
      gap -= assessor_.sensitivities[l] * (design.weights[l] - problem_.lower[l]);
    }
    design.gap = found.trusted ? max(V{}, gap) : all<V>(kInfinity);
    design.bound = found.certificate(design.gap);
    design.witness = design.score = found.score;
    copy(found.dual, design.p, design.s, design.dual);
  }

  // The most that the spare weight can add to g·w. Under caps that is, by duality, the least of
  // level · spare + Σ room · (g − level)₊, and the best level is one of the sensitivities.
  V best_response() const {
    const V* const g = assessor_.sensitivities;
    V reach = {};
    if (!problem_.capped) {
      for (int l = 0; l < k_; ++l) reach = max(reach, keep(room_[l] > 0, g[l]));
      return reach * spare_;
    }
    Chunk<V> least = all<Chunk<V>>(kInfinity);
    for_tiles(0, k_ / kSpan<V>, [&](int first, auto size) {
      const Chunk<V>* const levels = chunks(g) + first;
      Chunk<V> sums[size.value];
      unrolled<size.value>([&](int n) { sums[n] = levels[n] * spare_; });
      for (int l = 0; l < k_; ++l) {
        unrolled<size.value>(
            [&](int n) { sums[n] += room_[l] * max(g[l] - levels[n], Chunk<V>{}); });
      }
      // Padding adds the level 0, which must not show: a lone problem may have no padding.
      unrolled<size.value>([&](int n) {
        least = chunks(problem_.upper)[first + n] > 0 ? min(least, sums[n]) : least;
      });
    });
    if constexpr (kAlone<V>) {
      return -largest_of(-least);
    } else {
      return least;
    }
  }

  Flag certified(const Design<V>& design) const {
    return design.landed & (1 - design.bound <= problem_.tol);
  }

  // A certified landing beats any interior point; otherwise the higher bound wins.
  void offer(const Design<V>& design, Flag eligible) {
    const Flag higher =
        (design.bound > best.bound) | ((design.bound == best.bound) & (design.gap < best.gap));
    best.take(eligible & (certified(design) == certified(best) ? higher : certified(design)),
              design);
  }

  const Members<V>& problem_;
  const int k_;
  Design<V> inside_, landing_;
  const Iterate<V> at_;
  const Iterate<V> origin_;  // where the last step began, so that an overshoot can be taken back
  const Matrix<V> active_;
  V* const room_;  // how much of the spare weight each candidate can take
  Assessor<V> assessor_;
  Newton<V> newton_;
  const V floor_;  // the least relative gap that rounding lets one see
  V spare_ = {};   // the total, less the lower bounds
  V stake_ = {};   // what that weight contributes to g·w. A prior may dwarf it, so it scales gaps.
  V aim_ = {};     // the gap at which the search is over
  V ceiling_ = all<V>(kInfinity), origin_score_ = {}, origin_target_ = {}, idle_ = {};
  Flag live_, loose_ = {};  // `loose_` says that the bounds leave more than one design
};

}  // namespace
}  // namespace jaxalloc
