// A problem's scenarios, each whitened by itself. A plain problem has one.
#pragma once

#include "prepare/prepared.h"

namespace jaxalloc {
namespace {

class Scenarios {
 public:
  const int count;
  const bool averaged, logarithmic;
  Status fault = kNoFault;    // the gravest of the scenarios' faults
  int p = 0, s = 0;           // the largest of any scenario; a dual has p rows for each scenario
  const Vector<Real> shares;  // the mean score is Σ share · score, or −log Σ share · exp(−score)
  double shift = 0;           // what to add to the mean score, to have it in the caller's units

  STAGE Scenarios(Arena& arena, const Problems<Real>& problems, int64_t index)
      : count(max(problems.scenarios, 1)),
        averaged(problems.scenarios > 0),
        logarithmic(problems.logarithmic),
        shares(arena.vector(count)),
        each_(arena.array<Prepared>(count)) {
    for (int n = 0; n < count; ++n) {
      const Prepared& one =
          *new (each_ + n) Prepared(arena, problems.scenario(n), index, Prepared::kSolve);
      fault = fault == kInvalidInput || one.fault == kInvalidInput ? kInvalidInput
                                                                   : max(fault, one.fault);
      p = max(p, one.basis.p);
      s = max(s, one.basis.s);
    }
    if (fault == kNoFault) weigh(problems.probabilities[index]);
  }

  PORTABLE Prepared& operator[](int n) const { return each_[n]; }

  // Every usable candidate's sensitivity under a dual. Returns the priors' share.
  STAGE double sensitivities(Arena& arena, Table dual, Vector<Real> into) const {
    const auto dual_of = [&](Arena& own, int n) {
      return each_[n].unwhitened(own, dual.at(n * p, 0), s);
    };
    sum_sensitivities(arena, into, dual_of, s);
    double reach = 0;
    for (int n = 0; n < count; ++n) {
      const Basis<Real>& basis = each_[n].basis;
      for (int i = 0; i < basis.p; ++i) {
        for (int j = i; j < basis.p; ++j) {
          if (basis.prior(i, j) == 0) continue;
          reach += (j == i ? 1 : 2) * basis.prior(i, j) * dot(dual[n * p + i], dual[n * p + j], s);
        }
      }
    }
    return reach;
  }

  // Every candidate's variance under equal weights, summed over the scenarios.
  PORTABLE void leverages(Arena& arena, Vector<Real> into) const {
    sum_sensitivities(arena, into, [&](Arena&, int n) { return each_[n].transform; }, 0);
  }

 private:
  static constexpr int kMostGroups = 8;  // of scenarios, whose sums are found side by side

  // Zero `columns` stands for each scenario's own p.
  template <class Dual>
  PORTABLE void sum_sensitivities(Arena& arena, Vector<Real> into, Dual dual_of,
                                  int columns) const {
    const auto one = [&](Arena& own, int n, Vector<Real> term) {
      const Arena::Scope scope(own);
      const int width = columns ? columns : each_[n].basis.p;
      find_sensitivities(own, each_[n].usable, dual_of(own, n), width, term);
    };
    if (count == 1) return one(arena, 0, into);
    const Arena::Scope scope(arena);
    const int k = each_->usable.count, groups = min(count, kMostGroups);
    const Table sums = arena.matrix(groups, k);
    const double work = count * each_->usable.entries() * (p + kGatherCost);
    arena.share(groups, work, [&](int group, Arena& own) {
      const Vector<Real> term = own.vector(k);
      for (int n = group; n < count; n += groups) {
        one(own, n, term);
        add_multiple<Real>(1, term, k, sums[group]);
      }
    });
    for (int l = 0; l < k; ++l) into[l] = 0;
    for (int group = 0; group < groups; ++group) add_multiple<Real>(1, sums[group], k, into);
  }

  // The probabilities sum to 1. Whitening has shifted each scenario's score by its own amount.
  PORTABLE void weigh(const Real* probabilities) {
    const auto probability = [=](int n) { return probabilities ? probabilities[n] : 1; };
    double least = kInfinity, sum = 0;
    for (int n = 0; n < count; ++n) {
      shares[n] = probability(n);
      shift += shares[n] * each_[n].shift();
      if (shares[n] > 0) least = min(least, each_[n].shift());
    }
    if (logarithmic) return;
    for (int n = 0; n < count; ++n) {
      if (!(shares[n] > 0)) continue;
      shares[n] *= __builtin_exp(least - each_[n].shift());
      sum += shares[n];
    }
    for (int n = 0; n < count; ++n) shares[n] /= sum;
    shift = least - __builtin_log(sum);
  }

  Prepared* const each_;
};

}  // namespace
}  // namespace jaxalloc
