// Read, check and whiten one problem. The twin of `Loader` in weights/group.h.
//
// A lane takes whole columns, so neighbours read neighbouring addresses, and each entry is read
// once.
#pragma once

#include "cooperative/workspace.h"
#include "weights/paper_rules.h"

namespace jaxalloc {
namespace {

// What whitening did to a problem.
struct Whitening {
  double offset;  // what it took out of the log value
  Real rounding;  // the relative error that it may have put into a certificate
};

class CooperativeLoader {
 public:
  Whitening whitening = {};

  PORTABLE CooperativeLoader(const LaneGroup& group, const Workspace& space,
                             const Problems<Real>& problems, int64_t index)
      : group_(group), space_(space), problems_(problems), index_(index) {}

  PORTABLE Status load() {
    group_.sync(Barrier::kLastProblemLeft);
    list_candidates();
    group_.sync(Barrier::kCandidatesListed);
    const bool start_is_valid = normalise_start();
    const bool rows_are_finite = read_columns();
    if (!start_is_valid || !rows_are_finite) return kInvalidInput;
    group_.sync(Barrier::kColumnsRead);
    for (int m = 0; m < space_.p; ++m) {
      remove_column(m);
      group_.sync(Barrier::kColumnRemoved);
    }
    normalise_columns();
    return invert() ? kNoFault : kSingular;
  }

 private:
  // Until the first update, `spare` holds where each candidate is stored.
  PORTABLE void list_candidates() const {
    const Real* const init = problems_.init[index_];
    for_stored_candidates(group_, problems_.candidates, index_, [&](int stored, int l) {
      if (l == kMasked) return;
      space_.spare[l] = Real(stored);
      space_.weights[l] = init ? init[stored] : 1;
    });
  }

  // False unless the weights are finite, none is negative, and some are positive.
  PORTABLE bool normalise_start() const {
    bool invalid = false;
    Real largest = 0;
    group_.share(space_.k, [&](int l) {
      const Real weight = space_.weights[l];
      invalid |= !(weight >= 0 && finite(weight));
      largest = max(weight, largest);
    });
    largest = group_.largest(largest);
    const Real shrink = 1 / power_of_two(largest);
    Real total = 0;
    group_.share(space_.k, [&](int l) { total += space_.weights[l] * shrink; });
    const Real share = 1 / group_.sum(total);
    group_.share(space_.k, [&](int l) { space_.weights[l] = space_.weights[l] * shrink * share; });
    return !group_.any(invalid) && largest > 0;
  }

  // Brings each column's largest entry near 1, so that no square overflows. False if one is not
  // finite.
  PORTABLE bool read_columns() const {
    const Information<Real>& stored = problems_.candidates;
    const Real* const factors = stored.factors[index_];
    const int k = space_.k, r = space_.r;
    bool invalid = false;
    group_.share(space_.p, [&](int j) {
      Real largest = 0;
      for (int a = 0; a < r; ++a) {
        UNROLL_BY_FOUR
        for (int l = 0; l < k; ++l) {
          const int position = Real(space_.spare[l]);
          const Real entry = factors[(position * r + a) * stored.p + j];
          space_.rows(a * k + l, j) = entry;
          largest = max(abs(entry), largest);
        }
      }
      const Real scale = 1 / power_of_two(largest);
      Real squares = 0;
      UNROLL_BY_FOUR
      for (int n = 0; n < r * k; ++n) {
        const Real entry = space_.rows(n, j) * scale;
        space_.rows(n, j) = entry;
        squares += entry * entry;
      }
      space_.scales[j] = scale;
      space_.squares[j] = squares / k;
      invalid |= !finite(squares);
    });
    return !group_.any(invalid);
  }

  // A step of modified Gram-Schmidt: takes column m out of the later ones, and writes row m of R.
  PORTABLE void remove_column(int m) const {
    const CellMatrix rows = space_.rows;
    const int count = space_.r * space_.k;
    const Real share = 1 / Real(space_.k);
    Real inverse = 0;  // of the root mean square of column m
    for (int first = m; first < space_.p; first += group_.width) {
      const int j = first + group_.lane;
      const bool has_column = j < space_.p;
      Real along = 0;
      UNROLL_BY_FOUR
      for (int n = 0; has_column && n < count; ++n) along += rows(n, m) * rows(n, j);
      along *= share;
      if (first == m) inverse = reciprocal_root(group_.of_first_lane(along));
      if (!has_column) continue;
      space_.square(m, j) = j == m ? inverse : along * inverse;
      if (j == m) continue;
      const Real multiple = -along * inverse * inverse;
      UNROLL_BY_FOUR
      for (int n = 0; n < count; ++n) rows(n, j) = rows(n, j) + multiple * rows(n, m);
    }
  }

  // To a mean square of 1.
  PORTABLE void normalise_columns() const {
    group_.share(space_.p, [&](int j) {
      const Real inverse = space_.square(j, j);
      UNROLL_BY_FOUR
      for (int n = 0; n < space_.r * space_.k; ++n) space_.rows(n, j) = space_.rows(n, j) * inverse;
    });
  }

  // Inverts R, which gives the conditioning and the A criterion's target. False if R is singular.
  PORTABLE bool invert() {
    Real widest = 0;
    group_.share(space_.p, [&](int j) { widest = max<Real>(space_.scales[j], widest); });
    widest = group_.largest(widest);
    Real condition = 0;
    Real target_squares = 0;
    group_.share(space_.p, [&](int j) {
      const Real squares = invert_column(j);
      const Real relative = space_.scales[j] / widest;
      condition += squares * space_.squares[j];
      target_squares += squares * relative * relative;
    });
    condition = group_.sum(condition);
    if (space_.trace) {
      const Real norm = sqrt(group_.sum(target_squares));
      write_target(widest, norm);
      whitening.offset = 2 * (__builtin_log(norm) + __builtin_log(widest));
    } else {
      whitening.offset = -2 * log_volume();
    }
    whitening.rounding = whitening_allowance(condition, problems_.candidates.squared);
    return has_full_rank(condition, space_.p, problems_.candidates.squared);
  }

  // Writes column j of R⁻ᵀ, and returns its squared norm.
  PORTABLE Real invert_column(int j) const {
    const CellMatrix square = space_.square;
    Real squares = square(j, j) * square(j, j);
    for (int i = j + 1; i < space_.p; ++i) {
      Real known = 0;
      UNROLL_BY_FOUR
      for (int s = j; s < i; ++s) known += square(s, i) * square(s, j);
      const Real entry = -known * square(i, i);
      square(i, j) = entry;
      squares += entry * entry;
    }
    return squares;
  }

  PORTABLE void write_target(Real widest, Real norm) const {
    group_.share(space_.p, [&](int j) {
      const Real factor = space_.scales[j] / widest / norm;
      for (int i = j; i < space_.p; ++i) space_.target(i, j) = space_.square(i, j) * factor;
    });
  }

  // The log determinant of the whitening transform.
  PORTABLE double log_volume() const {
    double sum = 0;
    group_.share(space_.p, [&](int j) {
      sum += __builtin_log(Real(space_.scales[j])) + __builtin_log(Real(space_.square(j, j)));
    });
    return group_.sum(sum);
  }

  const LaneGroup& group_;
  const Workspace& space_;
  const Problems<Real>& problems_;
  const int64_t index_;
};

}  // namespace
}  // namespace jaxalloc
