// The certified method, on a few whitened candidates. The twin of
// methods/weights/interior_point.py.
//
// Problems need nearly the same number of updates, so a register's worth runs to its end together.
#pragma once

#include "weights/elastic.h"

namespace jaxalloc {
namespace {

constexpr Real kMostSteps = 200;        // on one set of candidates
constexpr Real kPatience = 40;          // updates without progress before giving up
constexpr Real kCertifiedPatience = 2;  // the patience once tol is met
constexpr Real kMargin = 1e-3;         // the target gap is this share of tol, to settle the support
constexpr Real kNear = 1e-2;           // the relative gap at which landings begin
constexpr Real kInteriorShare = 0.05;  // of equal weights, mixed into `init`
constexpr Real kLandingReach = 30;     // landings begin at this times the root of the target gap
constexpr Real kProgress = 0.9;        // a gap that falls to this share of the last is moving
constexpr Real kVisibleGap = 4;        // a gap below this many times ε√p cannot be told from zero
constexpr Real kScoreNoise = 8;        // a step that loses this times the rounding has overshot
constexpr Real kExhausted = 1e-2;      // products below this share of the visible gap are spent
constexpr Real kTotalNoise = 32;       // a sum of weights is found to within this many times ε

// An Objective is an Assessor, or an Average of them.
template <class V, class Objective>
class InteriorPoint {
  using Flag = FlagsOf<V>;

 public:
  Certified<V> best;
  Certified<V> tightest;  // the interior iterate with the lowest ceiling on the optimum
  V iterations = {};

  // Runs the search to its end.
  STAGE InteriorPoint(Arena& arena, const Members<V>& problem, Objective& objective)
      : best(arena, problem.k, problem.wants_dual ? objective.dual_rows() : 0,
             objective.dual_columns(), problem.constraints.m),
        tightest(arena, best.k, best.p, best.s, best.m),
        arena_(arena),
        problem_(problem),
        k_(problem.k),
        m_(problem.constraints.m),
        inside_(arena, k_, best.p, best.s, m_),
        landing_(arena, k_, best.p, best.s, m_),
        elastic_(arena, problem),
        at_(arena, problem.capped ? 2 : 1, elastic_.variables()),
        origin_(arena, at_.sides, at_.k),
        active_(arena.matrix<V>(at_.sides, at_.k)),
        room_(arena.vector<V>(k_)),
        objective_(objective),
        newton_(arena, at_, active_, k_, problem.constraints.rows, m_),
        floor_(kVisibleGap * kEpsilon * sqrt(problem.basis.rank)),
        live_(problem.max_iter >= 0) {
    start();
    for (bool first = true; any(live_); first = false) advance(first);
  }

 private:
  // A point inside the bounds, near `init` if there is one.
  STAGE void start() {
    View<V> lower = problem_.lower, upper = problem_.upper;
    const V total = problem_.total;
    V least = {}, most = {}, movable = {}, all_room = {};
    for (int l = 0; l < k_; ++l) {
      least += lower[l];
      most += upper[l];
      movable += keep(upper[l] > lower[l], all<V>(1));
    }
    const V slack = kTotalNoise * kEpsilon * total;
    spare_ = max(total - least, V{});
    loose_ = (least < total - slack) & (most > total + slack) & (movable > 1);
    for (int l = 0; l < k_; ++l) {
      room_[l] = min(upper[l] - lower[l], spare_);
      all_room += room_[l];
    }
    const Vector<V> near = landing_.weights;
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
    if (m_ == 0) return;
    for (int l = k_; l < at_.k; ++l) {
      activate(0, l, Flag{}, V{});
      activate(at_.sides - 1, l, Flag{}, V{});
    }
    elastic_.measure(inside_.weights);
    elastic_.start(at_, movable, [&](int l, V slack) { activate(0, l, slack > 0, slack); });
  }

  PORTABLE void activate(int side, int l, Flag active, V slack) {
    active_(side, l) = keep(active, all<V>(1));
    at_.slacks(side, l) = active ? slack : all<V>(1);
    origin_.slacks(side, l) = at_.slacks(side, l);
  }

  // What `init` has above the lower bounds, fitted to the room and the total. False without one.
  PORTABLE Flag fit_init(Vector<V> above) const {
    V given = {}, missing = spare_, leeway = {};
    for (int l = 0; l < k_; ++l) {
      given += problem_.init[l];
      above[l] = min(max(problem_.init[l] - problem_.lower[l], V{}), room_[l]);
      missing -= above[l];
    }
    const auto room_of = [&](int l) { return missing > 0 ? room_[l] - above[l] : above[l]; };
    for (int l = 0; l < k_; ++l) leeway += room_of(l);
    const V share = missing / nonzero(leeway);
    for (int l = 0; l < k_; ++l) above[l] = min(max(above[l] + room_of(l) * share, V{}), room_[l]);
    return given > 0;
  }

  // Assesses the iterate and, unless that ends the search, makes one update.
  PORTABLE void advance(bool first) {
    stop_if_interrupted();
    const V earlier_gap = best.gap, earlier_tightest_gap = tightest.gap;
    measure(first);
    remember();
    live_ &= (!inside_.landed) & (iterations < problem_.max_iter);
    if (!any(live_)) return;

    set_system(first);
    const Flag overshot = first ? Flag{} : has_overshot();
    const V products = at_.complementarity();
    newton_.step(products, inside_.gap);
    const Flag near = live_ & (!overshot) & (min(products, inside_.gap) < landing_gap());
    if (any(near)) {
      land();
      offer(landing_, near);
    }
    move(overshot);

    const Flag progressed = (inside_.gap < kProgress * earlier_tightest_gap) |
                            (best.gap < kProgress * earlier_gap) | (products > kNear * gap_scale_);
    idle_ = keep(!progressed, idle_ + keep(!overshot, all<V>(1)));
    iterations += keep(live_, all<V>(1));
    live_ &= !finished(products);
  }

  PORTABLE void measure(bool first) {
    View<V> lower = problem_.lower, g = objective_.sensitivities;
    const Vector<V> w = inside_.weights;
    for (int l = 0; l < k_; ++l) {
      w[l] = active_(0, l) > 0 ? min(lower[l] + at_.slacks(0, l), problem_.upper[l]) : w[l];
    }
    judge(inside_, at_.duals[0]);
    gap_scale_ = keep(elastic_.settled(inside_.multipliers), inside_.excess);
    for (int l = 0; l < k_; ++l) gap_scale_ += g[l] * (w[l] - lower[l]);
    target_gap_ = max(problem_.tol * kMargin, floor_) * gap_scale_ + 2 * elastic_.rounding;
    inside_.landed = first ? Flag((!loose_) | (inside_.gap <= target_gap_)) : Flag{};
  }

  // Keeps the iterate if it is the best design so far, or has the lowest ceiling.
  PORTABLE void remember() {
    offer(inside_, live_);
    const V ceiling = inside_.score + log1p(inside_.gap);
    const Flag tighter = live_ & objective_.found.trusted & !(ceiling >= ceiling_);
    ceiling_ = tighter ? ceiling : ceiling_;
    if (needs_vouching()) tightest.take(tighter, inside_);
    tightest.gap = tighter ? inside_.gap : tightest.gap;
  }

  // Whether the last step lowered the barrier function, as it can when M is nearly singular.
  PORTABLE Flag has_overshot() const {
    LogProduct<V> growth;
    at_.each([&](int side, int l, Real) {
      growth.include(at_.slacks(side, l) / origin_.slacks(side, l));
    });
    const V gain = merit_ - origin_merit_ + origin_product_ * growth.log();
    return !(gain >
             -kScoreNoise * (floor_ + objective_.found.rounding + merit_noise_ + origin_noise_));
  }

  // The first iterate gets duals that spread its gap evenly over the bounds.
  STAGE void set_system(bool first) {
    const View<V> g = gains();
    V level = {}, inertia = {}, bounds = {};
    for (int l = 0; l < k_; ++l) {
      const V slack = active_(0, l) * min(at_.slacks(0, l), at_.slacks(at_.sides - 1, l));
      level += g[l] * slack;
      inertia += slack;
    }
    level /= nonzero(inertia);
    for (int l = 0; l < k_; ++l) newton_.residual[l] = g[l] - level;
    objective_.curvature(arena_, newton_.hessian);
    merit_ = inside_.score;
    if (m_ > 0) set_constraints();
    if (!first) return;
    at_.each([&](int side, int l, Real) { bounds += active_(side, l); });
    at_.each([&](int side, int l, Real) {
      if (l >= k_) return;
      const V dual = inside_.gap / (bounds * at_.slacks(side, l));
      at_.duals(side, l) = keep(active_(side, l) > 0, dual);
    });
  }

  PORTABLE void set_constraints() {
    const Vector<V> misses = newton_.misses;
    elastic_.set_system(at_, inside_.multipliers, newton_.residual, misses);
    misses[m_] = total_of(inside_.weights) - problem_.total;
    const V spent = elastic_.spent(at_);
    merit_ -= spent;
    merit_noise_ = elastic_.rounding + kEpsilon * spent + abs(misses[m_]);
    for (int j = 0; j < m_; ++j) merit_noise_ += abs(inside_.multipliers[j] * misses[j]);
  }

  // Puts the held weights on their bounds, restores the total and certifies the result.
  STAGE void land() {
    View<V> lower = problem_.lower, upper = problem_.upper;
    const V total = problem_.total;
    const Vector<V> w = landing_.weights;
    const auto clipped = [&](int l, V weight) { return min(max(weight, lower[l]), upper[l]); };
    const auto room = [&](int l) { return min(w[l] - lower[l], upper[l] - w[l]); };
    newton_.land(w);
    V leeway = {};
    for (int l = 0; l < k_; ++l) {
      const V moved = clipped(l, inside_.weights[l] + w[l]);
      const Flag high = newton_.held(at_.sides - 1, l) > 0;
      w[l] = newton_.held(0, l) > 0 ? lower[l] : high ? upper[l] : moved;
      leeway += room(l);
    }
    const V share = (total - total_of(w)) / nonzero(leeway);
    for (int l = 0; l < k_; ++l) w[l] = clipped(l, w[l] + room(l) * share);
    judge(landing_, newton_.landed_duals);
    if (needs_vouching()) vouch();
    landing_.landed = abs(total_of(w) - total) <= kTotalNoise * kEpsilon * total;
    if (m_ > 0) landing_.landed &= elastic_.settled(inside_.multipliers);
    landing_.bound = landing_.landed ? landing_.bound : all<V>(-1);
  }

  // A singular M has many generalised inverses, and few of them prove anything; multipliers may be
  // as loose. The interior iterate's ceiling holds for every design, so it certifies this one too.
  PORTABLE void vouch() {
    const auto& found = objective_.found;
    const V gap = expm1(max(V{}, ceiling_ - landing_.score));
    const Flag doubtful = m_ > 0 ? Flag(landing_.excess == 0) : Flag(!found.regular);
    const Flag better = found.trusted & doubtful & (gap < landing_.gap);
    landing_.take_dual(better, tightest);
    landing_.bound = better ? found.certificate(gap) : landing_.bound;
    landing_.gap = better ? gap : landing_.gap;
  }

  // Takes the step or, after an overshoot, goes halfway back.
  STAGE void move(Flag overshot) {
    const auto shift = [=](V& now, V& origin, V change) {
      origin = overshot ? origin : now;
      now = overshot ? (origin + now) / 2 : now + change;
    };
    at_.each([&](int side, int l, Real) {
      shift(at_.slacks(side, l), origin_.slacks(side, l), newton_.change.slacks(side, l));
      shift(at_.duals(side, l), origin_.duals(side, l), newton_.change.duals(side, l));
    });
    origin_merit_ = overshot ? origin_merit_ : merit_;
    origin_noise_ = overshot ? origin_noise_ : merit_noise_;
    origin_product_ = overshot ? origin_product_ : newton_.target_product;
  }

  PORTABLE Flag finished(V products) const {
    const Flag close_enough = best.landed & (best.gap <= target_gap_);
    const Flag stuck = idle_ >= (meets_tol(best) ? all<V>(kCertifiedPatience) : all<V>(kPatience));
    const Flag out_of_updates = iterations >= min(problem_.max_iter, all<V>(kMostSteps));
    const Flag out_of_precision = products < floor_ * gap_scale_ * kExhausted;
    return close_enough | stuck | out_of_updates | out_of_precision |
           !finite(at_.complementarity());
  }

  // A landing about squares the gap, so one from further off would miss the target gap.
  PORTABLE V landing_gap() const {
    return needs_vouching()
               ? kNear * gap_scale_
               : min(kNear * gap_scale_, kLandingReach * sqrt(target_gap_ * gap_scale_));
  }
  PORTABLE V total_of(View<V> weights) const { return careful_sum<V>(weights, k_); }
  PORTABLE bool needs_vouching() const { return !problem_.basis.full_rank || m_ > 0; }
  PORTABLE View<V> gains() const { return m_ > 0 ? elastic_.reduced : objective_.sensitivities; }

  // The multipliers come from the elastic variables' `duals`.
  STAGE void judge(Certified<V>& design, View<V> duals) {
    objective_.assess(design.weights);
    const auto& found = objective_.found;
    V gap = {};
    if (m_ > 0) {
      elastic_.measure(design.weights);
      elastic_.read_multipliers(duals, loose_, design.multipliers);
      elastic_.reduce(objective_.sensitivities, design.multipliers);
      design.excess = elastic_.excess;
      gap = elastic_.excess - elastic_.charge + elastic_.rounding;
    }
    const View<V> g = gains();
    gap += most_added(problem_, g, room_, spare_);
    for (int l = 0; l < k_; ++l) gap -= g[l] * (design.weights[l] - problem_.lower[l]);
    design.gap = found.trusted ? max(V{}, gap) : all<V>(kInfinity);
    design.bound = found.certificate(design.gap);
    design.score = found.score;
    design.witness = found.score;
    copy(found.dual, design.p, design.s, design.dual);
  }

  PORTABLE Flag meets_tol(const Certified<V>& design) const {
    return design.landed & (1 - design.bound <= problem_.tol);
  }

  // A certified landing beats any interior point; otherwise the higher bound wins.
  STAGE void offer(const Certified<V>& design, Flag eligible) {
    const Flag higher =
        (design.bound > best.bound) | ((design.bound == best.bound) & (design.gap < best.gap));
    best.take(eligible & (meets_tol(design) == meets_tol(best) ? higher : meets_tol(design)),
              design);
  }

  Arena& arena_;
  const Members<V>& problem_;
  const int k_, m_;
  Certified<V> inside_, landing_;
  Elastic<V> elastic_;
  const Iterate<V> at_;
  const Iterate<V> origin_;  // where the last step began, so that an overshoot can be taken back
  const Matrix<V> active_;
  const Vector<V> room_;  // how much of the spare weight each candidate can take
  Objective& objective_;
  Newton<V> newton_;
  const V floor_;      // the least relative gap that rounding lets one see
  V spare_ = {};       // the total, less the lower bounds
  V gap_scale_ = {};   // the spare weight's part of g·w, which a prior may dwarf
  V target_gap_ = {};  // the gap at which the search is over
  V ceiling_ = all<V>(kInfinity), origin_product_ = {}, idle_ = {};
  V merit_ = {}, origin_merit_ = {};        // the score, less what the elastic variables cost
  V merit_noise_ = {}, origin_noise_ = {};  // the merit's error from rounding in the constraints
  Flag live_;
  Flag loose_ = {};  // the bounds leave more than one design
};

}  // namespace
}  // namespace jaxalloc
