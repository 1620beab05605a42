// D and A, and their sensitivities, for one problem. The twin of weights/sweep.h.
//
// With M = U'U, a row's sensitivity is |U⁻ᵀx|² / p for D, and |K'M⁻¹x|² / tr K'M⁻¹K for A. The
// lanes form those matrices together. A sensitivity is then a product, which one lane finds by
// itself.
#pragma once

#include "cooperative/products.h"
#include "weights/paper_rules.h"

namespace jaxalloc {
namespace {

class CooperativeSweep {
 public:
  Real mean = 0;      // Σ w g, as it was computed
  Real gap = 0;       // max g − Σ w g
  Real rounding = 0;  // the relative error that factorising M may have put into a certificate

  PORTABLE CooperativeSweep(const LaneGroup& group, const Workspace& space)
      : group_(group), space_(space) {}

  // Writes the weights' sensitivities to `spare`. False, with `spare` as it was, unless M is
  // invertible, clear of rounding error.
  PORTABLE bool assess() {
    group_.sync(Barrier::kWeightsWritten);
    const Real noise = write_information(group_, space_) * (kFactorNoise * kEpsilon);
    group_.sync(Barrier::kInformationWritten);
    const Real inverse_trace = factorise();
    if (!(noise * inverse_trace < kLargestError)) return false;
    Real dual_squares = inverse_trace;
    variance_ = space_.p;
    if (space_.trace) {
      dual_squares = write_dual();
      group_.sync(Barrier::kDualWritten);
    }
    const Real unit = 1 / variance_;
    rounding = noise * dual_squares * unit;
    write_sensitivities(unit);
    return true;
  }

  // The logarithm of det M, or of the variance, in whitened coordinates.
  PORTABLE double log_value() const {
    if (space_.trace) return __builtin_log(variance_);
    double sum = 0;
    group_.share(space_.p, [&](int j) { sum += __builtin_log(Real(space_.square(j, j))); });
    return -2 * group_.sum(sum);
  }

 private:
  // Cholesky's method, a row at a time with a lane for each entry. The entries left of the
  // diagonal, which it would leave idle, become those of U⁻ᵀ by the same arithmetic. Returns tr
  // M⁻¹.
  PORTABLE Real factorise() const {
    const int p = space_.p;
    Real squares = 0;
    for (int i = 0; i < p; ++i) {
      Real inverse = 0;  // of U's diagonal entry
      // The lanes go round the row from the diagonal, so that the first lane has the pivot.
      for (int first = 0; first < p; first += group_.width) {
        const bool has_entry = first + group_.lane < p;
        const int beyond = i + first + group_.lane;
        const int j = beyond < p ? beyond : beyond - p;
        const Real remainder = has_entry ? without_rows_above(i, j) : 0;
        if (first == 0) inverse = reciprocal_root(group_.of_first_lane(remainder));
        if (!has_entry) continue;
        const Real entry = j == i ? inverse : remainder * inverse;
        space_.square(i, j) = entry;
        if (j <= i) squares += entry * entry;
      }
      group_.sync(Barrier::kRowFactorised);
    }
    return group_.sum(squares);
  }

  PORTABLE Real without_rows_above(int i, int j) const {
    const CellMatrix square = space_.square;
    const int top = j < i ? j : 0;  // above the diagonal, a column of U⁻ᵀ is zero
    Real known = 0;
    UNROLL_BY_FOUR
    for (int s = 0; s < i; ++s) {  // every lane's loop is as long, which keeps them in step
      const Real above = square(s, j);
      known += square(s, i) * (s < top ? 0 : above);
    }
    return (j < i ? 0 : Real(square(i, j))) - known;
  }

  // A lane makes a column of U⁻ᵀK, and then of M⁻¹K in its place. Returns the latter's squared
  // norm.
  PORTABLE Real write_dual() {
    const CellMatrix square = space_.square, dual = space_.dual;
    Real variance = 0, squares = 0;
    group_.share(space_.p, [&](int j) {
      multiply_in_lane<Nonzero::kLowerTriangle, 1>(
          space_.p, [&](int i, int s) -> Real { return square(i, s); },
          [&](int s, int) { return space_.target.or_zero(s, j); },
          [&](int i, int, Real entry) {
            dual(i, j) = entry;
            variance += entry * entry;
          });
      multiply_in_lane<Nonzero::kUpperTriangle, 1>(
          space_.p, [&](int i, int s) -> Real { return square(s, i); },
          [&](int s, int) -> Real { return dual(s, j); },
          [&](int i, int, Real entry) {
            dual(i, j) = entry;
            squares += entry * entry;
          });
    });
    variance_ = group_.sum(variance);
    return group_.sum(squares);
  }

  // Lanes take whole candidates while there are enough: two at once, which share their reads of the
  // matrix, and then one. The last few are each shared by several lanes.
  PORTABLE void write_sensitivities(Real unit) {
    const int width = group_.width;
    for (int first = 0; first < space_.k;) {
      const int left = space_.k - first;
      const int slices = group_.lanes_for_each_of(left);
      if (slices > 1) {
        write_in_slices(first + group_.lane / slices, slices, unit);
        first += left;
      } else if (2 * left > 3 * width) {
        write_own<2>(first + group_.lane, unit);
        first += 2 * width;
      } else {
        write_own<1>(first + group_.lane, unit);
        first += width;
      }
    }
    group_.sync(Barrier::kSensitivitiesWritten);
    Real largest = 0, weighted = 0;
    group_.share(space_.k, [&](int l) {
      const Real sensitivity = space_.spare[l];
      largest = max(sensitivity, largest);
      weighted += space_.weights[l] * sensitivity;
    });
    mean = group_.sum(weighted);
    gap = group_.largest(largest) - mean;
  }

  // The sensitivities of this lane's N candidates from `own` on, as far as there are any.
  template <int N>
  PORTABLE void write_own(int own, Real unit) const {
    const int k = space_.k, p = space_.p;
    const auto candidate = [&](int n) { return own + n * group_.width; };
    Real squares[N] = {};
    const auto add_square = [&](int, int n, Real entry) { squares[n] += entry * entry; };
    for (int first = 0; first < space_.r * k; first += k) {
      const auto x = [&](int s, int n) -> Real {
        return space_.rows(first + min(candidate(n), k - 1), s);
      };
      if (space_.trace) {
        const auto dual_transposed = [&](int i, int s) -> Real { return space_.dual(s, i); };
        multiply_in_lane<Nonzero::kEverywhere, N>(p, dual_transposed, x, add_square);
      } else {
        const auto inverse_root = [&](int i, int s) -> Real { return space_.square(i, s); };
        multiply_in_lane<Nonzero::kLowerTriangle, N>(p, inverse_root, x, add_square);
      }
    }
    unrolled<N>([&](int n) {
      if (candidate(n) < k) space_.spare[candidate(n)] = squares[n] * unit;
    });
  }

  // Candidate l's sensitivity, if there is one. Each of its lanes takes every `slices`th square.
  PORTABLE void write_in_slices(int l, int slices, Real unit) const {
    const int k = space_.k, p = space_.p;
    const int slice = group_.lane % slices;
    Real squares = 0;
    for (int row = l; l < k && row < space_.r * k; row += k) {
      KEEP_ROLLED
      for (int i = slice; i < p; i += slices) {
        const int terms = space_.trace ? p : i + 1;
        const Cell* const line = space_.trace ? &space_.dual(0, i) : &space_.square(i, 0);
        const int step = space_.trace ? space_.dual.stride : 1;
        Real entry = 0;
        UNROLL_BY_FOUR
        for (int s = 0; s < terms; ++s) entry += line[s * step] * space_.rows(row, s);
        squares += entry * entry;
      }
    }
    squares = group_.sum(squares, slices);
    if (l < k && slice == 0) space_.spare[l] = squares * unit;
  }

  const LaneGroup& group_;
  const Workspace& space_;
  Real variance_ = 0;  // tr K'M⁻¹K for A, and p for D
};

}  // namespace
}  // namespace jaxalloc
