// Many candidates: solve on a small set of them, price all the rest, exchange and repeat. The twin
// of methods/working_set.py, except that this set grows and shrinks with the support.
//
// Weights outside the set stay where they are, and their information joins the prior. So each round
// can only improve the design. A short list is a set that holds everyone, and takes one round.
#pragma once

#include "duplicates.h"
#include "first_set.h"
#include "interior_point.h"

namespace jaxalloc {
namespace {

constexpr int kRoundsOfPatience = 24;  // without progress, before giving up
constexpr Real kFar = 0.9;             // a round that follows a bound below this is solved roughly
constexpr Real kRough = 0.1;           // the tolerance of such a round
constexpr int kSpareRoom = 6;          // a round takes in at least this many more newcomers than p
constexpr int kMostTies = 256;         // up to this many tied candidates all share the weight
constexpr Real kTieWidth = 100;        // a tie is a sensitivity within this many gaps of the level

// What the interior-point method made of one round's members.
struct Round {
  const Design<Real>& best;
  const Real* interior;  // the tightest interior weights, where M may be singular
  int iterations;
};

class WorkingSet {
 public:
  bool live = true;
  // The best design so far.
  Real score = kNaN, bound = -1;
  const Table dual;
  int iterations = 0;

  WorkingSet(Arena& arena, Prepared& problem)
      : dual(arena.matrix(problem.basis.p, problem.basis.s)),
        arena_(arena),
        problem_(problem),
        duplicates_(problem),
        count_(merged_count(arena, problem)),
        set_(arena, count_),
        whole_(count_ <= min(direct_size(problem.basis.p), kLargestSet)),
        weights_(arena.vector(count_)),
        best_weights_(whole_ ? weights_ : arena.vector(count_)),
        prices_(arena.vector(whole_ ? 0 : count_)) {
    if (whole_) {
      for (int l = 0; l < count_; ++l)
        set_.add(l), weights_[l] = problem.init ? problem.init[l] : 0;
      warm_ = true;
      return;
    }
    const FirstSet first(arena, problem, set_, weights_, prices_);
    crowded_ = first.crowded, warm_ = first.warm;
    rough_ = !warm_ && problem.tol < kRough;
    frozen_ = problem.bounded();
  }

  int size() const { return set_.size; }

  // The whitened problem of the members.
  Members<Real> restricted(Arena& arena) const {
    const Basis<Real>& basis = problem_.basis;
    const int p = basis.p;
    Members<Real> small(arena, set_.size, problem_.usable.r, problem_.capped, basis);
    const List list = problem_.usable.at(set_.places, set_.size, arena);
    whiten_rows(arena, list, problem_.transform, small.k, small.rows);
    copy(basis.prior, p, p, small.basis.prior);
    if (!basis.is_d()) copy(basis.target, p, basis.s, small.basis.target);
    for (int i = 0; i < p; ++i) small.basis.real[i] = basis.real[i];
    small.basis.rank = basis.rank, small.basis.rounding = basis.rounding;
    double held = 0;
    for (int n = 0; n < set_.size; ++n) {
      const int l = set_.places[n];
      small.lower[n] = problem_.lower[l], small.upper[n] = problem_.upper[l];
      small.init[n] = warm_ ? weights_[l] : 0, held += weights_[l];
    }
    small.total = frozen_ ? held : 1;
    small.tol = rough_ ? kRough : problem_.tol, small.max_iter = problem_.max_iter - iterations;
    if (frozen_) {
      const auto outside = [this](int l) { return set_.holds(l) ? 0 : weights_[l]; };
      add_information(arena, problem_.usable, outside, problem_.transform, small.basis.prior);
    }
    return small;
  }

  // Takes in a round's result, and either ends the search or chooses the next members.
  void advance(const Round& round) {
    const Arena::Scope scope(arena_);
    const Design<Real>& best = round.best;
    for (int n = 0; n < set_.size; ++n) weights_[set_.places[n]] = best.weights[n];
    iterations += round.iterations;
    if (whole_) return record(best, best.bound), void(live = false);

    const Real gap = whole_gap(best);
    const Real scaled = best.bound * (1 + best.gap) / (1 + gap), latest = scaled > 0 ? scaled : 0;
    const bool met = 1 - latest <= problem_.tol;
    const bool progressed = latest > bound || best.score > best_score_ + best.gap;
    idle_ = progressed ? 0 : idle_ + 1, stuck_ |= idle_ > 0;
    best_score_ = max(best.score, best_score_);
    const bool settled = !rough_ && (met || gap <= best.gap);
    if (latest > bound || (settled && met && best.landed)) record(best, latest);
    live = !shared_ && idle_ < kRoundsOfPatience && iterations < problem_.max_iter;
    if (live && settled) live = shared_ = met && gather_ties(gap);
    if (live && !settled) exchange(round);
    // While the set is still far from the optimum's support, a rough answer shows what it lacks.
    rough_ = bound < kFar && idle_ == 0 && problem_.tol < kRough && !shared_;
    warm_ = !shared_;
  }

  void write_weights(Real* stored) const { duplicates_.share_out(problem_, best_weights_, stored); }

 private:
  int merged_count(Arena& arena, Prepared& problem) {
    const bool many = problem.usable.count > direct_size(problem.basis.p);
    if (problem.capped && many) duplicates_.merge(arena, problem);
    return problem.usable.count;
  }

  void record(const Design<Real>& best, Real latest) {
    score = best.score, bound = latest;
    copy(best.dual, best.p, best.s, dual);
    for (int l = 0; l < count_; ++l) best_weights_[l] = weights_[l];
  }

  // Prices every candidate, and returns the gap of the set's best design against them all.
  Real whole_gap(const Design<Real>& best) const {
    const Basis<Real>& basis = problem_.basis;
    price(arena_, problem_.usable, problem_.unwhitened(arena_, best.dual, best.s), best.s, prices_);
    double reach = best_response(arena_, problem_, prices_, weights_);
    for (int i = 0; i < basis.p; ++i) {
      for (int j = i; j < basis.p; ++j) {
        if (basis.prior(i, j) == 0) continue;
        reach += (j == i ? 1 : 2) * basis.prior(i, j) * dot(best.dual[i], best.dual[j], best.s);
      }
    }
    const Real gap = reach * __builtin_exp(double(best.witness) - best.score) - 1;
    return gap == gap ? max(gap, best.gap) : kInfinity;
  }

  Real room(int l) const {
    return min(weights_[l] - problem_.lower[l], problem_.upper[l] - weights_[l]);
  }

  // The sensitivity that the free weights share, or else the least among those with weight.
  Real level() const {
    double sum = 0, all_room = 0;
    Real least = kInfinity, most = 0;
    for (int n = 0; n < set_.size; ++n) {
      const int l = set_.places[n];
      sum += prices_[l] * room(l), all_room += room(l), most = max(most, prices_[l]);
      if (weights_[l] > problem_.lower[l]) least = min(least, prices_[l]);
    }
    return all_room > 0 ? Real(sum / all_room) : min(least, most);
  }

  // Where the optimum is not unique, one more round on all that tie gives a symmetric design for a
  // symmetric list, and equal shares to repeated rows. False if there is nobody to add.
  bool gather_ties(Real gap) {
    const Real at = level(), width = kTieWidth * (gap + kVisibleGap * kEpsilon) * at;
    int* const tied = arena_.vector<int>(kMostTies + 1);
    int count = 0, outside = 0;
    for (int l = 0; l < count_ && count <= kMostTies; ++l) {
      if (abs(prices_[l] - at) <= width) tied[count++] = l, outside += !set_.holds(l);
    }
    if (outside == 0 || count > kMostTies || gap > problem_.tol * kMargin) return false;
    for (int n = 0; n < count; ++n) set_.add(tied[n]);
    return true;
  }

  void exchange(const Round& round) {
    const int p = problem_.basis.p;
    const Real at = level();
    const int wanted = max(p + kSpareRoom, crowded_ ? kCrowdedRoom : 0);
    retain(round, min(2 * usual_size(p) + p * (p + 1) / 2 + kMostTies, kLargestSet * 7 / 8));
    Real* const violation = arena_.vector(count_);
    const int most = min(max(wanted, set_.size / 2), kLargestSet - set_.size);
    const int least = min(max(wanted, set_.size / 8), most);
    const bool giving = frozen_ && recruit(violation, at, -1, least / 2, most / 2);
    recruit(violation, at, 1, giving ? least / 2 : least, giving ? most / 2 : most);
  }

  // Keeps the free weights and, where M may be singular, the members that pin its dual down: those
  // that the interior iterate leans on most. A search that has stuck keeps everyone.
  void retain(const Round& round, int most) {
    Leaders staying(arena_, most);
    Real anchored = kInfinity;
    const auto slack = [&](int n) {
      const int l = set_.places[n];
      const Real found =
          min(round.interior[n] - problem_.lower[l], problem_.upper[l] - round.interior[n]);
      return found > 0 ? found : 0;
    };
    if (!problem_.basis.full_rank) {
      Leaders anchors(arena_, set_.size / 2);
      for (int n = 0; n < set_.size; ++n) anchors.offer(slack(n), n);
      anchors.each([&](int n) { anchored = min(anchored, slack(n)); });
    }
    int free = 0;
    for (int n = 0; n < set_.size; ++n) {
      const int l = set_.places[n];
      if (room(l) > 0) {
        staying.offer(1 + room(l), l), ++free;
      } else if (!problem_.basis.full_rank && (stuck_ || slack(n) >= anchored)) {
        staying.offer(slack(n), l);
      } else if (stuck_) {
        staying.offer(-abs(prices_[l] - 1), l);
      }
    }
    frozen_ |= free > most;
    set_.clear();
    staying.each([this](int l) { set_.add(l); });
  }

  // Adds outsiders that should gain weight, or with `sign` -1 lose it, and some that nearly should.
  // False if none is able to.
  bool recruit(Real* violation, Real at, Real sign, int least, int most) {
    const Real* const limit = sign > 0 ? problem_.upper : problem_.lower;
    Strip violators = {};
    for (int n = 0; n * kStrip < count_; ++n) {
      const auto able = sign * (chunks(limit)[n] - chunks(weights_)[n]) > 0;
      const Strip excess = sign * (chunks(prices_)[n] - at);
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
  const Prepared& problem_;
  Duplicates duplicates_;
  const int count_;  // of the usable candidates
  Set set_;
  const bool whole_;
  Real *const weights_, *const best_weights_, *const prices_;  // the first holds the latest design
  Real best_score_ = -kInfinity;
  int idle_ = 0;
  bool crowded_ = false, warm_ = false, rough_ = false;
  bool frozen_ = false;  // some outsiders may have weight
  bool stuck_ = false;   // a round has made no progress
  bool shared_ = false;  // this is the last round, among ties
};

}  // namespace
}  // namespace jaxalloc
