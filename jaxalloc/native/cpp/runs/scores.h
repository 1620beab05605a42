// What a design is worth, for the search for whole runs. A *true* score may set a record. A *rough*
// one is cheaper, and has the search's ridge.
#pragma once

#include "algebra/eigenvalue.h"
#include "objective/worst_row.h"
#include "runs/moves.h"

namespace jaxalloc {
namespace {

// The largest eigenvalue of B'B.
inline Real worst_direction(Arena& arena, const Basis<Real>& basis, Table focus, Real tolerance) {
  const Arena::Scope scope(arena);
  const Table covariance = product(arena, focus, focus, {basis.p, basis.s, basis.s});
  return largest_eigenvalue(arena, covariance, basis.s, tolerance);
}

// In one scenario. Minus infinity unless the information estimates the criterion.
inline Real true_score(Arena& arena, const Basis<Real>& basis, Table matrix) {
  const Arena::Scope scope(arena);
  Assessment<Real> found(arena, basis);
  copy(matrix, basis.p, basis.p, found.root);
  found.assess();
  if (!found.trusted) return -kInfinity;
  if (!basis.has_kinks()) return found.score;
  if (basis.family != Family::kLargestVariance) {
    return found.score - __builtin_log(worst_direction(arena, basis, found.focus, kEpsilon));
  }
  RowVariances<Real> rows(arena, basis.s);
  rows.measure(found, basis.p);
  Real largest = 0;
  for (int j = 0; j < basis.s; ++j) largest = max(largest, rows.variance(j));
  return rows.score_at(largest);
}

// The same, over all the scenarios.
inline Real true_score(Arena& arena, const Scenarios& scenarios, const Table* matrices) {
  double sum = 0;
  Real least = kInfinity;
  for (int s = 0; s < scenarios.count; ++s) {
    const Real score = true_score(arena, scenarios[s].basis, matrices[s]);
    if (score == -kInfinity) return score;
    least = min(least, score + scenarios.relative_shifts[s]);
    sum += scenarios.shares[s] * (scenarios.rule != Rule::kMean ? score : __builtin_exp(-score));
  }
  if (scenarios.is_worst_case()) return least;
  return scenarios.rule != Rule::kMean ? sum : -__builtin_log(sum);
}

// Writes the dual of the design that gives each candidate share(l), and returns its rough score.
template <class Share>
Real find_dual(Arena& arena, const Prepared& one, const Basis<Real>& basis, Share share,
               Table dual) {
  const Arena::Scope scope(arena);
  const Table matrix = arena.matrix(basis.p, basis.p);
  copy(one.basis.prior, basis.p, basis.p, matrix);
  add_information(arena, one.usable, share, one.transform, matrix);
  const MoveScorer scorer(arena, basis, matrix);
  copy(scorer.found.dual, basis.p, basis.s, dual);
  return scorer.found.score;
}

// The variances of E or `Largest` with the search's ridge, which keeps them all finite.
class Variances {
 public:
  // It looks no further once it knows that the score is below `needed`.
  Variances(Arena& arena, const Basis<Real>& basis, Table matrix, Real needed = -kInfinity)
      : arena_(arena), basis_(basis), of_rows_(basis.family == Family::kLargestVariance) {
    const int p = basis.p;
    const Table root = arena.matrix(p, p);
    copy(matrix, p, p, root);
    for (int i = 0; i < p; ++i) root(i, i) += (1 - basis.real[i]) + search_ridge();
    cholesky(root, p, arena);
    if (of_rows_) {
      find_rows(root, __builtin_exp(-needed));
      return;
    }
    focus_ = arena.matrix(p, basis.s);
    divide_by_root(root, p, basis.target, basis.s, focus_);
    worst_ = worst_direction(arena, basis, focus_, kRoughTolerance);
  }

  Real score() const { return worst_ > 0 ? -__builtin_log(worst_) : -kInfinity; }

  // KWK', for an emphasis W of trace 1 that goes as the variances to the power 2^`squarings`.
  Table emphasised(int squarings) const {
    return of_rows_ ? emphasised_rows(squarings) : emphasised_directions(squarings);
  }

 private:
  static constexpr Real kRoughTolerance = 1e-4;
  static constexpr Real kLeastEmphasis = 1e-3;  // of the worst row's; one with less is left out

  void find_rows(Table root, Real too_large) {
    const int p = basis_.p, s = basis_.s;
    variances_ = arena_.vector(s);
    const Table block = arena_.matrix(p, min(s, kBlock));
    for (int first = 0; first < s && worst_ <= too_large; first += kBlock) {
      const int size = min(kBlock, s - first);
      divide_by_root(root, p, basis_.target.at(0, first), size, block);
      add_column_squares(block, p, size, variances_ + first);
      worst_ = max(worst_, largest_size(variances_ + first, size));
    }
  }

  Table emphasised_rows(int squarings) const {
    const int p = basis_.p;
    const Table sum = arena_.matrix(p, p), rows = arena_.matrix(min(basis_.s, kBlock), p);
    Real total = 0;
    for (int first = 0; first < basis_.s; first += kBlock) {
      int count = 0;
      for (int j = first; j < min(first + kBlock, basis_.s); ++j) {
        Real root = variances_[j] / worst_;  // of the emphasis
        for (int turn = 1; turn < squarings; ++turn) root *= root;
        if (root * root < kLeastEmphasis) continue;
        total += root * root;
        for (int i = 0; i < p; ++i) rows(count, i) = root * basis_.target(i, j);
        ++count;
      }
      multiply(rows, rows, {count, p, p}, sum, Result::kAdd);
    }
    scale(sum, p, p, 1 / total);
    return sum;
  }

  Table emphasised_directions(int squarings) const {
    const int p = basis_.p, s = basis_.s;
    Table emphasis = product(arena_, focus_, focus_, {p, s, s});
    scale(emphasis, s, s, 1 / worst_);
    for (int turn = 0; turn < squarings; ++turn)
      emphasis = product(arena_, emphasis, emphasis, {s, s, s});
    scale(emphasis, s, s, 1 / trace(emphasis, s));
    const Table rows = transposed(arena_, basis_.target, p, s);
    return product(arena_, rows, product(arena_, emphasis, rows, {s, s, p}), {s, p, p});
  }

  Arena& arena_;
  const Basis<Real>& basis_;
  const bool of_rows_;
  Table focus_ = {};           // U⁻ᵀK, for E
  Real* variances_ = nullptr;  // of the rows of `Largest`
  Real worst_ = 0;
};

// One scenario's score with the search's ridge. If that is below `needed`, it may be overstated.
inline Real rough_score(Arena& arena, const Basis<Real>& basis, Table matrix,
                        Real needed = -kInfinity) {
  const Arena::Scope scope(arena);
  if (basis.has_kinks()) return Variances(arena, basis, matrix, needed).score();
  const Real score = MoveScorer(arena, basis, matrix).found.score;
  return finite(score) ? score : -kInfinity;
}

}  // namespace
}  // namespace jaxalloc
