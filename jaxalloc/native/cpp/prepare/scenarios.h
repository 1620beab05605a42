// A problem's scenarios, each whitened by itself. A plain problem has one.
#pragma once

#include "prepare/prepared.h"

namespace jaxalloc {
namespace {

constexpr Real kLimitNoise = 16;        // a violation below this many ε of its terms is rounding
constexpr Real kFloorAllowance = 1e-4;  // a score may be below its floor by this share of tol

// The first few are the rivals, whose scores the rule combines. The others are floors.
class Scenarios {
 public:
  const int count, rivals;
  const Rule rule;
  const bool several;       // the problem has an axis for scenarios, if only of length 1
  Status fault = kNoFault;  // the gravest of the scenarios' faults
  int p = 0, s = 0;       // the largest of any scenario; a dual has p rows for each, and s columns
  bool full_rank = true;  // every criterion needs all its parameters
  bool has_kinks;         // the objective takes the worst of something, and so has kinks
  // An average's score is Σ share · score or, under Rule::kMean, −log Σ share · exp(−score).
  const Vector<Real> shares;
  // Added to whitened scores, these make a worst case's comparable, and put each floor at zero.
  const Vector<Real> relative_shifts;
  const Real* const doubts;  // by how much each true floor may be below zero
  double shift = 0;          // what to add to the combined score, to have it in the caller's units

  STAGE Scenarios(Arena& arena, const Problems<Real>& problems, int64_t index)
      : count(max(problems.scenarios, 1)),
        rivals(problems.rivals),
        rule(problems.rule),
        several(problems.scenarios > 0),
        has_kinks(is_worst_case() || floors() > 0),
        shares(arena.vector(count)),
        relative_shifts(arena.vector(count)),
        doubts(problems.doubts[index]),
        each_(arena.array<Prepared>(count)),
        references_(problems.references[index]) {
    for (int n = 0; n < count; ++n) {
      const Prepared& one =
          *new (each_ + n) Prepared(arena, problems.scenario(n), index, Prepared::kSolve);
      fault = fault == kInvalidInput || one.fault == kInvalidInput ? kInvalidInput
                                                                   : max(fault, one.fault);
      p = max(p, one.basis.p);
      s = max(s, one.basis.dual_columns());
      full_rank &= one.basis.full_rank;
      has_kinks |= one.basis.has_kinks();
    }
    if (fault == kNoFault) weigh(problems.probabilities[index]);
  }

  PORTABLE Prepared& operator[](int n) const { return each_[n]; }
  PORTABLE int floors() const { return count - rivals; }
  PORTABLE bool is_worst_case() const { return rule >= Rule::kWorst; }

  // What to add to a scenario's whitened score, to have it in the caller's units less its
  // reference.
  PORTABLE double own_shift(int n) const {
    return each_[n].shift() - (references_ ? references_[n] : 0);
  }

  // One score from those of the scenarios, which have their relative shifts.
  template <class V>
  PORTABLE V combined(View<V> scores) const {
    V least = scores[0];
    for (int n = 1; n < rivals; ++n) least = min<V>(least, scores[n]);
    if (rule == Rule::kSingle || is_worst_case()) return least;
    CarefulSum<V> terms;
    for (int n = 0; n < rivals; ++n) {
      terms.include(shares[n] * (rule == Rule::kMean ? exp<V>(least - scores[n]) : scores[n]));
    }
    const V sum = terms.sum;
    return rule == Rule::kMean ? least - logarithm(sum) : sum;
  }

  // How much a rival's score counts in that of an average.
  template <class V>
  PORTABLE V emphasis(int n, V score, V combined) const {
    return shares[n] * (rule == Rule::kMean ? exp(combined - score) : all<V>(1));
  }

  // By how much those scores miss the floors, past what is allowed.
  template <class V>
  PORTABLE V shortfall(View<V> scores) const {
    const Real allowance = kFloorAllowance * min<Real>(each_->tol, 1) + kLimitNoise * kEpsilon;
    V most = {};
    for (int n = rivals; n < count; ++n) most = max<V>(most, -scores[n] - allowance);
    return most;
  }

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
    for (int n = 0; n < rivals; ++n) {
      shares[n] = probability(n);
      shift += shares[n] * own_shift(n);
      if (shares[n] > 0) least = min(least, own_shift(n));
    }
    for (int n = rivals; n < count; ++n) relative_shifts[n] = own_shift(n);
    if (is_worst_case()) {
      shift = least;
      for (int n = 0; n < rivals; ++n) relative_shifts[n] = own_shift(n) - least;
    }
    if (rule != Rule::kMean) return;
    for (int n = 0; n < rivals; ++n) {
      if (!(shares[n] > 0)) continue;
      shares[n] *= __builtin_exp(least - own_shift(n));
      sum += shares[n];
    }
    for (int n = 0; n < rivals; ++n) shares[n] /= sum;
    shift = least - __builtin_log(sum);
  }

  Prepared* const each_;
  const Real* const references_;  // null for none
};

}  // namespace
}  // namespace jaxalloc
