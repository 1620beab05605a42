// The rules of the paper's method, apart from its loops: the updates, when to stop, and what is
// certified. A CPU follows them in multiplicative.h, and a GPU in cooperative/.
#pragma once

#include "objective/assess.h"

namespace jaxalloc {
namespace {

constexpr Real kAtRounding = 0.25;  // a gap below this share of the allowance is not worth closing

// `unit` is 1 / Σ w g. That is 1 but for rounding, which with a lopsided design is enough to take
// the weights' sum away from 1.

template <class V>
PORTABLE V update_d(V weight, V sensitivity, V unit) {
  return weight * (sensitivity * unit);
}

template <class V>
PORTABLE V update_a(V weight, V sensitivity, V unit, Real p) {
  return weight * (sensitivity * (unit * (1 / p)) + (1 - 1 / p));
}

// `rounding` is the certificate's whole allowance, which no update can reduce.
template <class V>
PORTABLE FlagsOf<V> rule_met(bool step_rule, V tol, V step, V bound, V gap, V rounding) {
  if (step_rule) return step < tol;
  return (1 - bound <= tol) | (gap <= rounding * kAtRounding) | (step == 0);
}

// 1 / (1 + gap), less the allowances for rounding errors in whitening and in factorising M.
template <class V>
PORTABLE V efficiency_bound(V gap, V of_whitening, V of_factorising) {
  return max((1 - of_whitening - of_factorising) / (1 + max(gap, V{})), V{});
}

// In these two, `condition` is the squared norm of the inverse of R, where QR are the candidates'
// columns at unit length. `squared` says that the rows are roots of matrices, with half the digits.

template <class V>
PORTABLE V whitening_allowance(V condition, bool squared) {
  return kEpsilon * (kWhiteningNoise * sqrt(condition) + (squared ? condition : V{}));
}

template <class V>
PORTABLE FlagsOf<V> has_full_rank(V condition, int p, bool squared) {
  const Real noise = kRankNoise * kEpsilon * sqrt(Real(p));
  return condition * (squared ? noise : noise * noise) < 1;
}

}  // namespace
}  // namespace jaxalloc
