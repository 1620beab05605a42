// Which candidates can have a run in a design that beats a given one.
//
// A smooth criterion is concave, so against the optimal weights a design's efficiency is at most
// the mean of its runs' sensitivities there. Each run at a candidate whose sensitivity is below the
// optimum's takes that shortfall, over the number of runs, off this bound.
#pragma once

#include "runs/tabu.h"

namespace jaxalloc {
namespace {

constexpr double kContenderAllowance = 1e-3;  // for the search's ridge, in units of sensitivity
constexpr double kSaturated = 1 - 1e-3;       // of its upper bound, a weight is held by it

class Contenders {
 public:
  Contenders(Arena& arena, const SearchSpace& space)
      : runs_(space.runs), sensitivities_(arena.vector(space.count)) {
    const double priors_share = find_sensitivities(arena, space.scenarios);
    const Real* const weights = space.scenarios[0].init;  // the optimal ones
    for (int l = 0; l < space.count; ++l) {
      if (weights[l] * runs_ < kSaturated * space.upper[l])
        level_ = max<double>(level_, sensitivities_[l]);
    }
    bound_ = priors_share + level_;
    for (int l = 0; l < space.count; ++l) {
      const double excess = sensitivities_[l] - level_;
      bound_ += excess * (excess > 0 ? space.upper[l] : space.lower[l]) / runs_;
    }
  }

  // The least sensitivity that a run can have, beyond the lower bounds, in a design of this score.
  double least_sensitivity(Real score) const {
    return level_ - runs_ * (bound_ - __builtin_exp(score - score_)) - kContenderAllowance;
  }
  Real sensitivity(int l) const { return sensitivities_[l]; }

 private:
  // At the optimal weights, which the search is given as its `init`. Returns the priors' share.
  double find_sensitivities(Arena& arena, const Scenarios& scenarios) {
    const Arena::Scope scope(arena);
    const Table dual = arena.matrix(scenarios.count * scenarios.p, scenarios.s);
    Real* const scores = arena.vector(scenarios.count);
    const auto weight = [&](int l) { return scenarios[0].init[l]; };
    for (int s = 0; s < scenarios.count; ++s) {
      const Prepared& one = scenarios[s];
      scores[s] = find_dual(arena, one, one.basis, weight, dual.at(s * scenarios.p, 0));
    }
    score_ = scenarios.combined<Real>(scores);
    for (int s = 0; s < scenarios.count; ++s) {
      const Real emphasis = scenarios.emphasis<Real>(s, scores[s], score_);
      scale<Real>(dual.at(s * scenarios.p, 0), scenarios.p, scenarios.s, sqrt(emphasis));
    }
    return scenarios.sensitivities(arena, dual, sensitivities_);
  }

  const int runs_;
  Real* const sensitivities_;
  Real score_ = 0;    // of the optimal weights
  double level_ = 0;  // the largest sensitivity of a candidate that could take more of the runs
  double bound_ = 0;  // on the efficiency of any design within the bounds
};

}  // namespace
}  // namespace jaxalloc
