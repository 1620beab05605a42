// `Largest` over many rows: a round guards only a set of them, as it uses only some candidates.
//
// Any emphasis on the rows gives a true ceiling, so a round's certificate stands. But its design
// may be worse than it knows, and is judged again on the rows outside. The worst of those then
// join.
#pragma once

#include "objective/certificate.h"
#include "objective/worst_row.h"
#include "weights/first_set.h"

namespace jaxalloc {
namespace {

constexpr Real kNearlyWorst = 1e-4;  // a row within this share of the worst variance ties with it

// The rows of one scenario's `Largest` that a round guards.
class RowSet {
 public:
  const Vector<Real> emphasis;  // of every row, in the certificate that was last recorded
  Real rounding = 0;            // the relative error in the last verdict

  STAGE RowSet(Arena& arena, const Prepared& problem)
      : emphasis(arena.vector(problem.basis.s)),
        problem_(problem),
        p_(problem.basis.p),
        count_(problem.basis.s),
        set_(arena, count_),
        core_(arena.array<int>(p_)),
        merit_(arena.vector(count_)) {
    if (count_ <= direct_size(p_)) {
      for (int j = 0; j < count_; ++j) set_.add(j);
      return;
    }
    add_column_squares(problem.basis.target, p_, count_, merit_);
    take_spread(arena, merit_, count_, usual_size(p_), [this](int j) { set_.add(j); });
    find_core(arena);
    add_core();
  }

  PORTABLE int size() const { return set_.size; }
  // Of the members' target. Zeros pad it past p, so that a dual's shape never depends on the set.
  PORTABLE int columns() const { return max(set_.size, min(count_, p_ + 1)); }
  PORTABLE bool is_whole() const { return set_.size == count_; }

  PORTABLE void restrict(Table target) const {
    for (int i = 0; i < p_; ++i) {
      for (int n = 0; n < set_.size; ++n) target(i, n) = problem_.basis.target(i, set_.places[n]);
    }
  }

  // The least score of the rows outside the set; minus infinity if one cannot be estimated.
  STAGE Real judge(Arena& arena, View<Real> weights) {
    const Arena::Scope scope(arena);
    Assessment<Real> found(arena, problem_.basis);
    found.reset();
    add_information(arena, problem_.usable, Weights{weights}, problem_.transform, found.root);
    found.assess();
    RowVariances<Real> variances(arena, count_);
    variances.measure(found, p_);
    rounding = variances.rounding + problem_.basis.rounding;
    Real inside = 0, outside = 0;
    for (int j = 0; j < count_; ++j) {
      Real& largest = set_.holds(j) ? inside : outside;
      largest = max(largest, variances.variance(j));
    }
    for (int j = 0; j < count_; ++j) {
      merit_[j] = variances.variance(j) - (1 - kNearlyWorst) * inside;
      const bool is_lost = variances.leaks[j] > kLargestError * variances.shares[j];
      if (is_lost) merit_[j] = max(merit_[j], variances.variance(j));
    }
    return found.trusted ? variances.score_at(outside) : -kInfinity;
  }

  PORTABLE void record(View<Real> of_members) const {
    for (int j = 0; j < count_; ++j) emphasis[j] = 0;
    for (int n = 0; n < set_.size; ++n) emphasis[set_.places[n]] = of_members[n];
  }

  // Keeps the members that are worst or matter most, or else everyone, and adds some rows.
  STAGE void exchange(Arena& arena, View<Real> of_members, bool keep_everyone, int least) {
    const Arena::Scope scope(arena);
    const int most = set_.size / 2;
    if (!keep_everyone) retain(arena, of_members, most);
    add_core();
    recruit(arena, least, most);
  }

  // Holds just the rows that tie, up to `most` more of them. They are as symmetric as the problem.
  STAGE void gather_ties(Arena& arena, View<Real> of_members, int most) {
    const Arena::Scope scope(arena);
    retain(arena, of_members, 1);
    recruit(arena, 0, most);
  }

 private:
  // A few rows that span them all, by Gram and Schmidt's method with the longest remainder first.
  // While those are guarded, a round's design estimates every row, and its members can.
  STAGE void find_core(Arena& arena) {
    const Arena::Scope scope(arena);
    const Table remainders = transposed(arena, problem_.basis.target, p_, count_);
    const Vector<Real> noise = arena.vector(count_);
    for (int j = 0; j < count_; ++j) noise[j] = kEpsilon * dot(remainders[j], remainders[j], p_);
    while (core_size_ < p_) {
      Ranked longest = {0, -1};
      for (int j = 0; j < count_; ++j) {
        const Real square = dot(remainders[j], remainders[j], p_);
        if (square > max<Real>(noise[j], longest.merit)) longest = {square, j};
      }
      if (longest.place < 0) return;
      core_[core_size_++] = longest.place;
      const Table direction = arena.matrix(1, p_);
      copy(remainders.at(longest.place, 0), 1, p_, direction);
      normalise(direction[0], p_);
      for (int j = 0; j < count_; ++j) project_out(direction, 1, p_, remainders[j]);
    }
  }

  PORTABLE void add_core() {
    for (int n = 0; n < core_size_; ++n) set_.add(core_[n]);
  }

  PORTABLE void retain(Arena& arena, View<Real> of_members, int least) {
    int worst = 0;
    for (int n = 0; n < set_.size; ++n) worst += merit_[set_.places[n]] > 0;
    Leaders staying(arena, max(worst, least));
    for (int n = 0; n < set_.size; ++n) {
      const int j = set_.places[n];
      staying.offer((merit_[j] > 0) + (of_members[n] > 0 ? of_members[n] : 0), j);
    }
    set_.clear();
    staying.each([this](int j) { set_.add(j); });
  }

  PORTABLE void recruit(Arena& arena, int least, int most) {
    int violators = 0;
    for (int j = 0; j < count_; ++j) {
      if (set_.holds(j) || merit_[j] != merit_[j]) merit_[j] = -kInfinity;
      violators += merit_[j] > 0;
    }
    const int wanted = min(max(least, min(violators, most)), max(kLargestSet - set_.size, 0));
    take_spread(arena, merit_, count_, wanted, [this](int j) { set_.add(j); });
  }

  const Prepared& problem_;
  const int p_, count_;
  Set set_;
  int* const core_;
  int core_size_ = 0;
  const Vector<Real> merit_;  // positive for the rows that were at least nearly the worst
};

// What a round's design is worth, once the rows outside the sets have been seen.
struct Standing {
  Real score, excess;
  Real best_bound;  // what rounding leaves of a bound of 1
  View<Real> scores;
};

// The sets of all a problem's scenarios.
class RowSets {
 public:
  STAGE RowSets(Arena& arena, const Scenarios& scenarios)
      : scenarios_(scenarios),
        count_(scenarios.has_kinks ? scenarios.count : 0),
        sets_(arena.array<RowSet*>(count_)) {
    for (int n = 0; n < count_; ++n) {
      if (scenarios[n].basis.family == Family::kLargestVariance)
        sets_[n] = make<RowSet>(arena, scenarios[n]);
    }
  }

  // Null for a scenario with another criterion.
  PORTABLE RowSet* of(int scenario) const { return count_ ? sets_[scenario] : nullptr; }

  // Calls visit(scenario, set).
  template <class Visit>
  PORTABLE void each(Visit visit) const {
    for (int n = 0; n < count_; ++n) {
      if (sets_[n]) visit(n, *sets_[n]);
    }
  }

  PORTABLE int largest() const {
    int most = 0;
    each([&](int, const RowSet& set) { most = max(most, set.columns()); });
    return most;
  }

  PORTABLE bool are_whole() const {
    bool found = true;
    each([&](int, const RowSet& set) { found &= set.is_whole(); });
    return found;
  }

  // `weights` is the round's `best` design, on all the candidates.
  STAGE Standing standing_of(Arena& arena, const Certified<Real>& best, View<Real> weights,
                             Real floors_penalty) const {
    Standing standing = {best.score, best.excess, best.bound * (1 + best.gap), best.scores};
    if (are_whole()) return standing;
    const Vector<Real> scores = arena.vector(count_);
    for (int n = 0; n < count_; ++n) scores[n] = best.scores[n];
    each([&](int n, RowSet& set) {
      if (set.is_whole()) return;
      scores[n] = min<Real>(scores[n], set.judge(arena, weights) + scenarios_.relative_shifts[n]);
      standing.best_bound = min(standing.best_bound, 1 - set.rounding);
    });
    standing.score = min(best.score, scenarios_.combined<Real>(scores));
    const Real missed =
        scenarios_.shortfall<Real>(scores) - scenarios_.shortfall<Real>(best.scores);
    standing.excess += floors_penalty * missed;
    standing.scores = scores;
    return standing;
  }

 private:
  const Scenarios& scenarios_;
  const int count_;
  RowSet** const sets_;
};

}  // namespace
}  // namespace jaxalloc
