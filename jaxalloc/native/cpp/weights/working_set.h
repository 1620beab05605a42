// Many candidates: solve on a small set of them, find everyone's sensitivity, exchange and repeat.
// The twin of methods/weights/working_set.py, but this set grows and shrinks with the support.
//
// Weights outside the set stay where they are, and their information joins the prior. So each round
// can only improve the design. A short list is a set that holds everyone, and takes one round.
#pragma once

#include "weights/duplicates.h"
#include "weights/first_set.h"
#include "weights/interior_point.h"
#include "weights/row_sets.h"
#include "weights/ties.h"

namespace jaxalloc {
namespace {

constexpr int kRoundsOfPatience = 24;  // rounds without progress, before giving up
constexpr Real kFar = 0.9;             // a round that follows a bound below this is solved roughly
constexpr Real kRough = 0.1;           // the tolerance of a rough round
constexpr int kSpareRoom = 6;          // a round takes in at least this many more newcomers than p
constexpr int kPlacesPerLimit = 4;     // a constraint adds to the support, and to the rounds
constexpr int kMostTies = 256;         // up to this many tied candidates all share the weight
constexpr Real kTieWidth = 100;        // a tie is a sensitivity within this many gaps of the level
constexpr Real kTieGap = 1000;  // a gap of this many ε shows the ties, whatever the tolerance
// With constraints or scenarios the last round often ends short of its target gap, so ties are
// sought up to this gap too.
constexpr Real kGeneralTieGap = 1e-6;

class WorkingSet {
 public:
  bool live = true;
  Status fault = kNoFault;
  // The best design so far.
  Real score = kNaN, bound = -1;
  const Table dual;
  const Vector<Real> multipliers;
  const Vector<Real> emphasis, scores;  // of the scenarios, if the objective has kinks
  const RowSets rows;
  int iterations = 0;

  STAGE WorkingSet(Arena& arena, const Problems<Real>& problems, const Scenarios& scenarios)
      : dual(arena.matrix(scenarios.count * scenarios.p, scenarios.s)),
        multipliers(arena.vector(problems.constraints.m)),
        emphasis(arena.vector(scenarios.has_kinks ? scenarios.count : 0)),
        scores(arena.vector(scenarios.has_kinks ? scenarios.count : 0)),
        rows(arena, scenarios),
        arena_(arena),
        scenarios_(scenarios),
        problem_(scenarios[0]),
        limits_(arena, problems.constraints, problems.candidates.k, scenarios),
        duplicates_(problem_),
        count_(merged_count(arena, scenarios[0])),
        set_(arena, count_),
        everyone_(count_ <=
                  min(direct_size(scenarios.p) + kPlacesPerLimit * limits(), kLargestSet)),
        whole_(everyone_ && rows.are_whole()),
        weights_(arena.vector(count_)),
        best_weights_(whole_ ? weights_ : arena.vector(count_)),
        sensitivities_(arena.vector(whole_ ? 0 : count_)) {
    if (everyone_) {
      for (int l = 0; l < count_; ++l) {
        set_.add(l);
        weights_[l] = problem_.init ? problem_.init[l] : 0;
      }
      warm_ = true;
      return;
    }
    const FirstSet first(arena, scenarios, limits_, set_, weights_, sensitivities_);
    keep_a_member();
    crowded_ = first.crowded;
    warm_ = first.warm;
    rough_ = !warm_ && problem_.tol < kRough;
    frozen_ = problem_.bounded();
  }

  PORTABLE int size() const { return set_.size; }

  // One scenario's whitened candidates and basis, on the members.
  STAGE Members<Real> model(Arena& arena, int scenario, int constraints = 0) const {
    const Prepared& problem = scenarios_[scenario];
    const Basis<Real>& basis = problem.basis;
    const int p = basis.p;
    const RowSet* const row_set = rows.of(scenario);
    Basis<Real> like = basis;
    if (row_set) like.s = row_set->columns();
    Members<Real> small(arena, set_.size, problem.usable.r, problem.capped, like, constraints);
    const List list = problem.usable.at(set_.places, set_.size, arena);
    whiten_rows(arena, list, problem.transform, small.k, small.rows);
    copy(basis.prior, p, p, small.basis.prior);
    if (row_set) {
      row_set->restrict(small.basis.target);
      small.target_columns = row_set->size();
    } else if (!basis.is_d()) {
      copy(basis.target, p, basis.s, small.basis.target);
    }
    for (int i = 0; i < p; ++i) small.basis.real[i] = basis.real[i];
    small.basis.rank = basis.rank;
    small.basis.rounding = basis.rounding;
    if (frozen_)
      add_information(arena, problem.usable, outside(), problem.transform, small.basis.prior);
    return small;
  }

  // The members' whole problem, with the first scenario's model.
  STAGE Members<Real> restricted(Arena& arena) const {
    Members<Real> small = model(arena, 0, limits_.m);
    double held = 0;
    for (int n = 0; n < set_.size; ++n) {
      const int l = set_.places[n];
      small.lower[n] = problem_.lower[l];
      small.upper[n] = problem_.upper[l];
      small.init[n] = warm_ ? weights_[l] : 0;
      held += weights_[l];
    }
    small.may_be_singular = !scenarios_.full_rank;
    small.wants_dual = !whole_ || is_pinned();
    small.total = frozen_ ? held : 1;
    small.tol = rough_ ? kRough : problem_.tol;
    small.max_iter = problem_.max_iter - iterations;
    limits_.restrict(set_.places, set_.size, frozen_, outside(), small.constraints);
    return small;
  }

  // Takes in a round's result, and either ends the search or chooses the next members.
  STAGE void advance(const Round<Real>& round) {
    const Arena::Scope scope(arena_);
    const Certified<Real>& best = round.best;
    for (int n = 0; n < set_.size; ++n) weights_[set_.places[n]] = best.weights[n];
    iterations += int(round.iterations);
    const Standing standing = rows.standing_of(arena_, best, weights_, limits_.floors_penalty());
    const bool feasible = standing.excess == 0;
    if (whole_ && feasible) {
      record(best, standing, best.bound, best.gap, false);
      live = false;
      return;
    }

    const Real own_gap = whole_ ? best.gap : whole_gap(best, standing);
    // Multipliers that suit the ties alone may not suit everyone, but the earlier ceiling holds.
    const Real earlier_gap = expm1(Real(max(ceiling_ - standing.score, 0.0)));
    const bool vouched = shared_ && !is_plain() && earlier_gap < own_gap;
    const Real gap = vouched ? earlier_gap : own_gap;
    const Real merit = standing.score - standing.excess;
    const Real scaled = standing.best_bound / (1 + gap);
    const Real latest = feasible && scaled > 0 ? scaled : 0;
    const bool met = feasible && 1 - latest <= problem_.tol;
    const bool progressed = latest > bound || merit > best_merit_ + best.gap;
    idle_ = progressed ? 0 : idle_ + 1;
    stuck_ |= idle_ > 0;
    best_merit_ = max(merit, best_merit_);
    const bool settled = !rough_ && (met || gap <= best.gap);
    if (latest > bound || bound == 0 || (settled && met && best.landed)) {
      record(best, standing, latest, gap, vouched);
    }
    live = !shared_ && idle_ < kRoundsOfPatience && iterations < problem_.max_iter;
    if (live && best.excess > 0)
      raise_penalty(best, idle_ > 1 || gap <= best.gap + kNear * best.excess);
    if (live && feasible && settled) {
      shared_ = met && gather_ties(gap);
      live = shared_;
    }
    if (live && !shared_ && !everyone_) exchange(round);
    if (live) exchange_rows(best);
    keep_a_member();
    // While the set is still far from the optimum's support, a rough answer shows what it lacks.
    rough_ = bound < kFar && idle_ == 0 && problem_.tol < kRough && !shared_ && feasible;
    warm_ = !shared_;
  }

  PORTABLE void write_weights(Real* stored) const {
    duplicates_.share_out(problem_, best_weights_, stored);
  }

 private:
  struct Outside {
    const WorkingSet& owner;
    PORTABLE Real operator()(int l) const { return owner.set_.holds(l) ? 0 : owner.weights_[l]; }
  };
  PORTABLE Outside outside() const { return {*this}; }

  PORTABLE bool is_plain() const { return !scenarios_.several && !needs_multipliers(); }
  PORTABLE bool needs_multipliers() const { return limits_.m > 0 || scenarios_.has_kinks; }
  PORTABLE int limits() const { return limits_.m + scenarios_.floors(); }

  // Whether members without weight may be what holds the dual in place.
  PORTABLE bool is_pinned() const { return !scenarios_.full_rank || needs_multipliers(); }

  // Where no weight can move, a round only judges the design. But to the driver, an empty set means
  // that there is no problem.
  PORTABLE void keep_a_member() {
    if (set_.size == 0) set_.add(0);
  }

  PORTABLE int merged_count(Arena& arena, Prepared& problem) {
    const bool many = problem.usable.count > direct_size(problem.basis.p);
    const bool only_bounds = !scenarios_.several && limits_.m == 0;
    if (problem.capped && many && only_bounds) duplicates_.merge(arena, problem);
    return problem.usable.count;
  }

  PORTABLE void record(const Certified<Real>& best, const Standing& standing, Real latest, Real gap,
                       bool vouched) {
    score = standing.score;
    for (int n = 0; n < best.kinks.count; ++n) scores[n] = standing.scores[n];
    bound = latest;
    ceiling_ = double(score) + log1p(gap);
    for (int l = 0; l < count_; ++l) best_weights_[l] = weights_[l];
    // A singular M has many duals. The earlier one holds for every optimum, and has more room.
    if (vouched || (shared_ && !scenarios_.full_rank && !scenarios_.has_kinks)) return;
    copy(best.dual, best.p, best.s, dual);
    for (int j = 0; j < limits_.m; ++j) multipliers[j] = best.multipliers[j];
    for (int n = 0; n < best.kinks.count; ++n) emphasis[n] = best.kinks.emphasis[n];
    rows.each([&](int n, const RowSet& set) { set.record(best.kinks.rows[n]); });
  }

  // After a design that violates a constraint. A proof that all do is taken only at a raised
  // penalty, where the constraints that have no part in it have next to no multiplier.
  PORTABLE void raise_penalty(const Certified<Real>& best, bool exhausted) {
    const bool refuted = bound <= 0 && limits_.refuted(arena_, best, weights_);
    if (!refuted && !exhausted) return;
    if (refuted && limits_.rises() > 0) {
      fault = kInfeasible;
      live = false;
    } else if (limits_.rises() == kMostRises) {
      // Floors at the edge of what is possible leave a design that has no bound.
      const bool only_floors = scenarios_.floors() > 0 && best.limits_excess == 0;
      fault = bound > 0 || only_floors ? kNoFault : kSingular;
      live = false;
    } else {
      limits_.raise_penalty(refuted || scenarios_.floors() == 0);
      best_merit_ = -kInfinity;
      idle_ = 0;
    }
  }

  // Finds every candidate's sensitivity, and returns the gap of the set's best design against all.
  PORTABLE Real whole_gap(const Certified<Real>& best, const Standing& standing) const {
    double reach = scenarios_.sensitivities(arena_, best.dual, sensitivities_);
    limits_.charge(best.multipliers, sensitivities_);
    reach += best_response(arena_, problem_, sensitivities_, weights_) - best.kinks.demand;
    const Real gap =
        reach * __builtin_exp(double(best.witness) - standing.score) - 1 + standing.excess;
    return gap == gap ? max(gap, best.gap) : kInfinity;
  }

  PORTABLE Real room(int l) const {
    return min(weights_[l] - problem_.lower[l], problem_.upper[l] - weights_[l]);
  }

  // The sensitivity that the free weights share, or else the least among those with weight.
  PORTABLE Real level() const {
    double sum = 0, all_room = 0;
    Real least = kInfinity, most = -kHuge;
    for (int n = 0; n < set_.size; ++n) {
      const int l = set_.places[n];
      sum += sensitivities_[l] * room(l);
      all_room += room(l);
      most = max(most, sensitivities_[l]);
      if (weights_[l] > problem_.lower[l]) least = min(least, sensitivities_[l]);
    }
    return all_room > 0 ? Real(sum / all_room) : min(least, most);
  }

  // Where the optimum is not unique, one more round on just those that tie, from equal weights,
  // gives a symmetric design for a symmetric list, and equal shares to repeated rows. False if
  // there is no call for it.
  PORTABLE bool gather_ties(Real gap) {
    const Real clear = max(problem_.tol * kMargin, kTieGap * kEpsilon);
    if (gap > (is_plain() ? clear : max(clear, kGeneralTieGap))) return false;
    const Real at = level();
    Real width = kTieWidth * (gap + kVisibleGap * kEpsilon) * at;
    // A member with little weight may lie further from the level, and its equals with it.
    for (int n = 0; !is_plain() && n < set_.size; ++n) {
      const int l = set_.places[n];
      const Real reach = min(2 * abs(sensitivities_[l] - at), kTieWidth * kGeneralTieGap * at);
      if (room(l) > 0) width = max(width, reach);
    }
    int* const tied = arena_.array<int>(kMostTies + 1);
    int count = 0;
    for (int l = 0; l < count_ && count <= kMostTies; ++l) {
      if (abs(sensitivities_[l] - at) <= width || room(l) > 0) tied[count++] = l;
    }
    if (count > kMostTies) return false;
    if (!can_trade(arena_, scenarios_, tied, count, dual, limits() > 0)) return false;
    keep_only_weighted();
    for (int n = 0; n < count; ++n) set_.add(tied[n]);
    return true;
  }

  // Outsiders may have weight only in a frozen set.
  PORTABLE void keep_only_weighted() {
    int* const staying = arena_.array<int>(set_.size);
    int count = 0;
    for (int n = 0; n < set_.size && !frozen_; ++n) {
      if (weights_[set_.places[n]] > 0) staying[count++] = set_.places[n];
    }
    set_.clear();
    for (int n = 0; n < count; ++n) set_.add(staying[n]);
  }

  STAGE void exchange(const Round<Real>& round) {
    const int p = scenarios_.p;
    const Real at = level();
    const int wanted = max(p + kSpareRoom, crowded_ ? kCrowdedRoom : 0);
    const double support = double(scenarios_.count) * p * (p + 1) / 2 + 2 * limits();
    retain(round, min<double>(2 * usual_size(p) + support + kMostTies, kLargestSet * 7 / 8));
    const Vector<Real> violation = arena_.vector(count_);
    const int most = min(max(wanted, set_.size / 2), kLargestSet - set_.size);
    const int least = min(max(wanted, set_.size / 8), most);
    const bool giving = frozen_ && recruit(violation, at, -1, least / 2, most / 2);
    recruit(violation, at, 1, giving ? least / 2 : least, giving ? most / 2 : most);
  }

  PORTABLE void exchange_rows(const Certified<Real>& best) const {
    rows.each([&](int n, RowSet& set) {
      if (set.is_whole()) return;
      if (shared_) return set.gather_ties(arena_, best.kinks.rows[n], kMostTies);
      set.exchange(arena_, best.kinks.rows[n], stuck_, scenarios_.p + kSpareRoom);
    });
  }

  // Keeps the free weights and, where M may be singular, the members that pin its dual down: those
  // that the interior iterate leans on most. A search that has stuck keeps everyone.
  PORTABLE void retain(const Round<Real>& round, int most) {
    Leaders staying(arena_, min(most, set_.size));
    const bool pinned = is_pinned();
    Real anchored = kInfinity;
    const auto slack = [&](int n) {
      const int l = set_.places[n];
      const Real found =
          min(round.interior[n] - problem_.lower[l], problem_.upper[l] - round.interior[n]);
      return found > 0 ? found : 0;
    };
    if (pinned) {
      Leaders anchors(arena_, set_.size / 2);
      for (int n = 0; n < set_.size; ++n) anchors.offer(slack(n), n);
      anchors.each([&](int n) { anchored = min(anchored, slack(n)); });
    }
    int free = 0;
    for (int n = 0; n < set_.size; ++n) {
      const int l = set_.places[n];
      if (room(l) > 0) {
        staying.offer(1 + room(l), l);
        ++free;
      } else if (pinned && (stuck_ || slack(n) >= anchored)) {
        staying.offer(slack(n), l);
      } else if (stuck_) {
        staying.offer(-abs(sensitivities_[l] - 1), l);
      }
    }
    frozen_ |= free > most;
    set_.clear();
    staying.each([this](int l) { set_.add(l); });
  }

  // Adds outsiders that should gain weight, or with `sign` -1 lose it, and some that nearly should.
  // False if none is able to.
  PORTABLE bool recruit(Vector<Real> violation, Real at, Real sign, int least, int most) {
    const View<Real> limit = sign > 0 ? problem_.upper : problem_.lower;
    Strip violators = {};
    for (int n = 0; n * kStrip < count_; ++n) {
      const auto able = sign * (chunks(limit)[n] - chunks(weights_)[n]) > 0;
      const Strip excess = sign * (chunks(sensitivities_)[n] - at);
      chunks(violation)[n] = able ? excess : all<Strip>(-kInfinity);
      violators += keep(able & (excess > 0), all<Strip>(1));
    }
    for (int n = 0; n < set_.size; ++n) violation[set_.places[n]] = -kInfinity;
    const int before = set_.size;
    const int wanted = max<Real>(least, min<Real>(sum_of(violators) - before / 2, most));
    take_spread(arena_, violation, count_, wanted, [this](int l) { set_.add(l); });
    return set_.size > before;
  }

  Arena& arena_;
  const Scenarios& scenarios_;
  const Prepared& problem_;  // the first scenario, for the bounds that they share
  Limits limits_;
  Duplicates duplicates_;
  const int count_;  // of the usable candidates
  Set set_;
  const bool everyone_;                        // the set holds every candidate
  const bool whole_;                           // and every row of `Largest` is guarded
  const Vector<Real> weights_, best_weights_;  // the latest design, and the best
  const Vector<Real> sensitivities_;  // at the latest design, less what the multipliers charge
  double ceiling_ = kInfinity;        // on the optimum's score, from the best design's certificate
  Real best_merit_ = -kInfinity;
  int idle_ = 0;
  bool crowded_ = false, warm_ = false, rough_ = false;
  bool frozen_ = false;  // some outsiders may have weight
  bool stuck_ = false;   // a round has made no progress
  bool shared_ = false;  // this is the last round, among ties
};

}  // namespace
}  // namespace jaxalloc
