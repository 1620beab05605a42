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
constexpr Real kWaryCentring =
    0.2;  // with cones, the share of the products kept after an overshoot

// An Objective is an Assessor, an Average of them, or Cones.
template <class V, class Objective>
class InteriorPoint {
  using Flag = FlagsOf<V>;
  static constexpr bool kHasCones = Objective::kHasCones;

 public:
  Certified<V> best;
  Certified<V> tightest;  // the interior iterate with the lowest ceiling on the optimum
  V iterations = {};

  // Runs the search to its end.
  STAGE InteriorPoint(Arena& arena, const Members<V>& problem, Objective& objective)
      : best(arena, size_for(problem, objective)),
        tightest(arena, best.size()),
        arena_(arena),
        problem_(problem),
        k_(problem.k),
        m_(problem.constraints.m),
        inside_(arena, best.size()),
        landing_(arena, best.size()),
        elastic_(arena, problem),
        at_(arena, problem.capped ? 2 : 1, elastic_.variables()),
        origin_(arena, at_.sides, at_.k),
        active_(arena.matrix<V>(at_.sides, at_.k)),
        room_(arena.vector<V>(k_)),
        objective_(objective),
        newton_(arena, at_, active_, k_, problem.constraints.rows, m_,
                kHasCones ? kConeDamping : kDamping),
        live_(problem.max_iter >= 0) {
    start();
    for (bool first = true; any(live_); first = false) advance(first);
  }

 private:
  PORTABLE static CertifiedSize size_for(const Members<V>& problem, const Objective& objective) {
    const int p = problem.wants_dual ? objective.dual_rows() : 0;
    CertifiedSize size = {problem.k, p, objective.dual_columns(), problem.constraints.m};
    if constexpr (kHasCones) {
      size.scenarios = objective.kinks.count;
      size.most_rows = objective.kinks.most_rows;
    }
    return size;
  }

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
    V products = at_.complementarity();
    if constexpr (kHasCones) products += objective_.products();
    // A step that overshot would do so again, unless the next one is mostly for centring.
    const V wary_gap = keep(overshot_, kWaryCentring / kCentring * products);
    newton_.step(products, kHasCones ? max(duality_gap_, wary_gap) : duality_gap_, objective_);
    overshot_ = overshot;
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
    assess(inside_);
    if constexpr (kHasCones) objective_.seat(first, first_depth());
    certify(inside_, at_.duals[0]);
    duality_gap_ = inside_.gap;
    if (kHasCones) {  // the certificate has the exponential of the witness's lead
      const V lead = inside_.witness - inside_.score;
      duality_gap_ = expm1(log1p(inside_.gap) - lead) + lead;
    }
    gap_scale_ = V{};
    for (int l = 0; l < k_; ++l) gap_scale_ += g[l] * (w[l] - lower[l]);
    least_gap_ = kVisibleGap * kEpsilon * sqrt(problem_.basis.rank);
    given_up_ = elastic_.is_given_up(inside_.multipliers);
    if constexpr (kHasCones) {
      gap_scale_ /= 1 + objective_.floors_worth;
      least_gap_ *= 1 + objective_.floors_worth;
      given_up_ |= objective_.is_given_up();
    }
    gap_scale_ += keep(given_up_, inside_.excess);
    target_gap_ = max(problem_.tol * kMargin, least_gap_) * gap_scale_ + 2 * elastic_.rounding;
    // Floors that have been given up need only show how their penalty should change.
    if constexpr (kHasCones)
      target_gap_ += keep(objective_.is_given_up(), kMargin * inside_.excess);
    inside_.landed = first ? Flag((!loose_) | (inside_.gap <= target_gap_)) : Flag{};
  }

  // Where the bounds leave one design there is no search, so its first duals must be sharp.
  PORTABLE V first_depth() const {
    const V least = kScoreNoise * inside_.rounding;
    return loose_ ? all<V>(1) : max(kMargin * problem_.tol / objective_.order, least);
  }

  // Keeps the iterate if it is the best design so far, or has the lowest ceiling.
  PORTABLE void remember() {
    V ceiling = inside_.score + log1p(inside_.gap);
    // With cones it is a ceiling on the score less the penalty, so that it serves any design.
    if (kHasCones)
      ceiling = inside_.excess > 0 ? inside_.score - inside_.excess + inside_.gap : ceiling;
    // Near a singular M, a lower ceiling may come with an allowance that costs more than it gains.
    const V allowance = kHasCones ? inside_.rounding - tightest.rounding : V{};
    const Flag tighter = live_ & objective_.found.trusted & !(ceiling + allowance >= ceiling_);
    ceiling_ = tighter ? ceiling : ceiling_;
    if (needs_vouching()) tightest.take(tighter, inside_);
    tightest.gap = tighter ? inside_.gap : tightest.gap;
    if constexpr (kHasCones) {  // the best duals need not come with the best weights
      vouch_for_any(best, live_);
      landing_.take(live_, inside_);
      vouch_for_any(landing_, live_);
    }
    offer(kHasCones ? landing_ : inside_, live_);
  }

  // Whether the last step lowered the barrier function, as it can when M is nearly singular.
  PORTABLE Flag has_overshot() const {
    LogProduct<V> growth;
    at_.each([&](int side, int l, Real) {
      growth.include(at_.slacks(side, l) / origin_.slacks(side, l));
    });
    V gain = merit_ - origin_merit_ + origin_product_ * growth.log();
    if constexpr (kHasCones) {
      gain += origin_product_ * (objective_.barrier - origin_barrier_);
      gain = objective_.found.trusted ? gain : all<V>(-kInfinity);
    }
    return !(gain > -kScoreNoise *
                        (least_gap_ + objective_.found.rounding + merit_noise_ + origin_noise_));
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
    merit_ = inside_.score;
    merit_noise_ = V{};
    if constexpr (kHasCones) {
      set_cones();
    } else {
      objective_.curvature(arena_, newton_.hessian);
    }
    if (m_ > 0) set_constraints();
    if (!first) return;
    at_.each([&](int side, int l, Real) { bounds += active_(side, l); });
    at_.each([&](int side, int l, Real) {
      if (l >= k_) return;
      const V dual = duality_gap_ / (bounds * at_.slacks(side, l));
      at_.duals(side, l) = keep(active_(side, l) > 0, dual);
    });
  }

  PORTABLE void set_cones() {
    const Arena::Scope scope(arena_);
    const Vector<V> gradient = arena_.vector<V>(k_);
    objective_.eliminate(newton_.hessian, gradient, newton_.centring);
    for (int l = 0; l < k_; ++l) newton_.residual[l] += gradient[l] - objective_.sensitivities[l];
    merit_ = objective_.merit;
    merit_noise_ = least_gap_ * abs(merit_);
  }

  PORTABLE void set_constraints() {
    const Vector<V> misses = newton_.misses;
    elastic_.set_system(at_, inside_.multipliers, newton_.residual, misses);
    misses[m_] = total_of(inside_.weights) - problem_.total;
    const V spent = elastic_.spent(at_);
    merit_ -= spent;
    merit_noise_ += elastic_.rounding + kEpsilon * spent + abs(misses[m_]);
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
    assess(landing_);
    if constexpr (kHasCones) {  // only an iterate has the duals for a certificate
      landing_.gap = all<V>(kInfinity);
      landing_.bound = V{};
      vouch_for_any(landing_, live_);
    } else {
      certify(landing_, newton_.landed_duals);
      if (needs_vouching()) vouch();
    }
    landing_.landed = abs(total_of(w) - total) <= kTotalNoise * kEpsilon * total;
    landing_.landed &= (landing_.excess == 0) | given_up_;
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

  // The same for an objective with kinks, where any design may need it.
  STAGE void vouch_for_any(Certified<V>& design, Flag eligible) const {
    const V gap = expm1(max(V{}, ceiling_ - design.score + design.excess));
    const V bound = (1 - max(design.rounding, tightest.rounding)) / (1 + gap);
    const Flag sharper =
        eligible & (design.bound >= 0) & (gap < design.gap) & (bound >= design.bound);
    if (!any(sharper)) return;
    design.take_dual(sharper, tightest);
    design.bound = sharper ? bound : design.bound;
    design.gap = sharper ? gap : design.gap;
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
    if constexpr (kHasCones) {
      objective_.move(newton_.length, overshot);
      origin_barrier_ = overshot ? origin_barrier_ : objective_.barrier;
    }
    origin_merit_ = overshot ? origin_merit_ : merit_;
    origin_noise_ = overshot ? origin_noise_ : merit_noise_;
    origin_product_ = overshot ? origin_product_ : newton_.target_product;
  }

  PORTABLE Flag finished(V products) const {
    const Flag close_enough = best.landed & (best.gap <= target_gap_);
    const Flag stuck = idle_ >= (meets_tol(best) ? all<V>(kCertifiedPatience) : all<V>(kPatience));
    const Flag out_of_updates = iterations >= min(problem_.max_iter, all<V>(kMostSteps));
    const V visible = max(least_gap_ * gap_scale_, kHasCones ? inside_.rounding * gap_scale_ : V{});
    const Flag out_of_precision = products < visible * kExhausted;
    return close_enough | stuck | out_of_updates | out_of_precision |
           !finite(at_.complementarity());
  }

  // A landing about squares the gap, so one from further off would miss the target gap.
  // With cones it keeps the iterate's certificate, and is of use only once that is near tol.
  PORTABLE V landing_gap() const {
    if (kHasCones) {
      const V wanted = max(problem_.tol, all<V>(sqrt(kEpsilon)));
      return min(kNear * gap_scale_, kLandingReach * max(wanted * gap_scale_, target_gap_));
    }
    return needs_vouching()
               ? kNear * gap_scale_
               : min(kNear * gap_scale_, kLandingReach * sqrt(target_gap_ * gap_scale_));
  }
  PORTABLE V total_of(View<V> weights) const { return careful_sum<V>(weights, k_); }
  PORTABLE bool needs_vouching() const { return kHasCones || problem_.may_be_singular || m_ > 0; }
  PORTABLE View<V> gains() const { return m_ > 0 ? elastic_.reduced : objective_.sensitivities; }

  // Finds the design's score, and the penalty that it incurs.
  PORTABLE void assess(Certified<V>& design) {
    objective_.assess(design.weights);
    const auto& found = objective_.found;
    if (m_ > 0) elastic_.measure(design.weights);
    design.excess = elastic_.excess;
    design.score = found.score;
    if constexpr (kHasCones) {
      design.limits_excess = elastic_.excess;
      design.excess += objective_.excess;
      design.score = found.trusted ? found.score : all<V>(-kInfinity);
      design.rounding = found.rounding;
      for (int n = 0; n < design.kinks.count; ++n) design.scores[n] = objective_.scores[n];
    }
  }

  // For the design that was last assessed. The multipliers come from the elastic variables'
  // `duals`.
  STAGE void certify(Certified<V>& design, View<V> duals) {
    const auto& found = objective_.found;
    V gap = design.excess;
    if (m_ > 0) {
      elastic_.read_multipliers(duals, loose_, design.multipliers);
      elastic_.reduce(objective_.sensitivities, design.multipliers);
      gap = gap - elastic_.charge + elastic_.rounding;
    }
    const View<V> g = gains();
    gap += most_added(problem_, g, room_, spare_);
    for (int l = 0; l < k_; ++l) gap -= g[l] * (design.weights[l] - problem_.lower[l]);
    design.witness = found.score;
    if constexpr (kHasCones) {  // the witness's own score is above the design's
      gap = max(V{}, gap + objective_.floors_worth - objective_.kinks.demand);
      gap = expm1(objective_.witness - found.score + log1p(gap));
      gap = gap == gap ? gap : all<V>(kInfinity);
      design.witness = objective_.witness;
      design.rounding = found.rounding;
      design.kinks.take(all<V>(1) > 0, objective_.kinks);
    }
    design.gap = found.trusted ? max(V{}, gap) : all<V>(kInfinity);
    design.bound = found.certificate(design.gap);
    copy(found.dual, design.p, design.s, design.dual);
  }

  PORTABLE Flag meets_tol(const Certified<V>& design) const {
    return design.landed & (1 - design.bound <= problem_.tol);
  }

  // A certified landing beats any interior point; otherwise the higher bound wins.
  STAGE void offer(const Certified<V>& design, Flag eligible) {
    Flag higher =
        (design.bound > best.bound) | ((design.bound == best.bound) & (design.gap < best.gap));
    // Under one certificate only scores differ, and those hardly feel an error in the weights. A
    // cone's last steps are the least exact, so a gain must exceed the rounding of the total.
    if (kHasCones)
      higher &= (!meets_tol(best)) | (design.bound > best.bound + 2 * kTotalNoise * kEpsilon);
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
  V least_gap_ = {};    // the least relative gap that rounding lets one see
  V spare_ = {};        // the total, less the lower bounds
  V gap_scale_ = {};    // the spare weight's part of g·w, which a prior may dwarf
  V duality_gap_ = {};  // what the products would add up to, if the iterate were on its path
  V target_gap_ = {};   // the gap at which the search is over
  V ceiling_ = all<V>(kInfinity), origin_product_ = {}, origin_barrier_ = {}, idle_ = {};
  V merit_ = {}, origin_merit_ = {};        // the score, less what the elastic variables cost
  V merit_noise_ = {}, origin_noise_ = {};  // the merit's error from rounding in the constraints
  Flag overshot_ = {};                      // as the last update found
  Flag live_;
  Flag given_up_ = {};  // some constraint or floor costs less to break than to meet
  Flag loose_ = {};     // the bounds leave more than one design
};

// What the method made of one round's members. Its arrays lie in the arena that it was given.
template <class V>
struct Round {
  Certified<V> best;
  View<V> interior;  // the tightest interior weights, where M may be singular
  V iterations;
};

template <class V, class Objective>
PORTABLE Round<V> solve_round(Arena& arena, const Members<V>& members, Objective objective) {
  const InteriorPoint<V, Objective> search(arena, members, objective);
  return {search.best, search.tightest.weights, search.iterations};
}

STAGE inline Round<Real> from_lane(Arena& arena, const Round<Lanes>& all, int lane) {
  const Vector<Real> interior = arena.vector(all.best.k);
  for (int l = 0; l < all.best.k; ++l) interior[l] = all.interior[l][lane];
  return {from_lane(arena, all.best, lane), interior, all.iterations[lane]};
}

}  // namespace
}  // namespace jaxalloc
