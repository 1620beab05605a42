// A problem's constraints on all its usable candidates, and the penalty that enforces them and its
// floors.
#pragma once

#include "weights/elastic.h"

namespace jaxalloc {
namespace {

// The penalty only has to exceed the multipliers, which are seldom much above 1. Each rise costs a
// few digits, so it rises only when a design that violates a constraint cannot be improved.
constexpr Real kFirstPenalty = sizeof(Real) == 8 ? 100 : 30;
constexpr Real kPenaltyGrowth = sizeof(Real) == 8 ? 1000 : 30;
constexpr int kMostRises = 3;
// Floors are curved, so a step always breaks them a little. A penalty far above their multipliers
// would then keep the steps short. Theirs starts low, and rises in several stages.
constexpr Real kFirstFloorsPenalty = 5;
constexpr int kStagesOfARise = 3;

class Limits {
 public:
  const int m;
  Real penalty = kFirstPenalty;

  STAGE Limits(Arena& arena, const Constraints<Real>& given, int stored, const Scenarios& scenarios)
      : m(given.m),
        scenarios_(scenarios),
        problem_(scenarios[0]),
        rows_(arena.matrix(m, count())),
        limits_(given.limits[problem_.index]),
        sizes_(given.sizes[problem_.index]),
        equal_(given.equal[problem_.index]) {
    for (int j = 0; j < m; ++j) {
      const Real* const row = given.rows[problem_.index] + int64_t{j} * stored;
      for (int l = 0; l < count(); ++l) rows_(j, l) = row[problem_.usable.position(l)];
    }
  }

  PORTABLE Real floors_penalty() const { return penalty * (kFirstFloorsPenalty / kFirstPenalty); }
  PORTABLE int rises() const { return stages_ / kStagesOfARise; }

  // By a whole rise, or else by one stage.
  PORTABLE void raise_penalty(bool whole) {
    penalty *= whole ? kPenaltyGrowth : exp(logarithm(kPenaltyGrowth) / kStagesOfARise);
    stages_ += whole ? kStagesOfARise : 1;
  }

  // Calls take(place) for the candidates at both ends of each row.
  template <class Take>
  PORTABLE void extremes(Take take) const {
    for (int j = 0; j < m; ++j) {
      int low = 0, high = 0;
      for (int l = 0; l < count(); ++l) {
        low = rows_(j, l) < rows_(j, low) ? l : low;
        high = rows_(j, l) > rows_(j, high) ? l : high;
      }
      take(low);
      take(high);
    }
  }

  // The constraints on the candidates at `places`. Those `outside` keep their weights.
  template <class Outside>
  PORTABLE void restrict(const int* places, int size, bool frozen, Outside outside,
                         MemberConstraints<Real>& constraints) const {
    constraints.penalty = penalty;
    constraints.floors_penalty = floors_penalty();
    for (int j = 0; j < m; ++j) {
      for (int n = 0; n < size; ++n) constraints.rows(j, n) = rows_(j, places[n]);
      double offset = -limits_[j], mass = sizes_[j];
      for (int l = 0; frozen && l < count(); ++l) {
        const double term = double(rows_(j, l)) * outside(l);
        offset += term;
        mass += abs(term);
      }
      constraints.offsets[j] = offset;
      constraints.sizes[j] = mass;
      constraints.equal[j] = equal_[j];
    }
  }

  // Takes multipliers · (row − limit) from each candidate's sensitivity.
  PORTABLE void charge(View<Real> multipliers, Vector<Real> sensitivities) const {
    Real refund = 0;
    for (int j = 0; j < m; ++j) {
      add_multiple(-multipliers[j], rows_[j], count(), sensitivities);
      refund += multipliers[j] * limits_[j];
    }
    for (int l = 0; m > 0 && l < count(); ++l) sensitivities[l] += refund;
  }

  // Whether the multipliers prove that no design meets the constraints and the floors, as in
  // Farkas's lemma.
  STAGE bool refuted(Arena& arena, const Certified<Real>& best, View<Real> weights) const {
    const Arena::Scope scope(arena);
    const Vector<Real> sensitivities = arena.vector(count());
    const View<Real> multipliers = best.multipliers;
    double reach = 0, noise = 0;
    if (const int floors = scenarios_.floors()) {
      const Table of_floors = arena.matrix(best.p, best.s);
      const int first = scenarios_.rivals * scenarios_.p;
      copy(best.dual.at(first, 0), floors * scenarios_.p, best.s, of_floors.at(first, 0));
      reach = scenarios_.sensitivities(arena, of_floors, sensitivities) - best.kinks.demand;
      noise = best.rounding;
      for (int n = 0; n < floors; ++n)
        noise += best.kinks.emphasis[scenarios_.rivals + n] * scenarios_.doubts[n];
    }
    charge(multipliers, sensitivities);
    for (int j = 0; j < m; ++j) {
      double mass = sizes_[j];
      for (int l = 0; l < count(); ++l) mass += abs(rows_(j, l)) * weights[l];
      noise += kLimitNoise * kEpsilon * abs(multipliers[j]) * mass;
    }
    return reach + best_response(arena, problem_, sensitivities, weights) < -noise;
  }

 private:
  PORTABLE int count() const { return problem_.usable.count; }

  const Scenarios& scenarios_;
  const Prepared& problem_;
  const Table rows_;
  const Real *const limits_, *const sizes_;
  const bool* const equal_;
  int stages_ = 0;
};

}  // namespace
}  // namespace jaxalloc
