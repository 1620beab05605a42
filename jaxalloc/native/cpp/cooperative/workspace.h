// One problem of the paper's method, in the memory that its lanes share.
#pragma once

#include "cooperative/lane_group.h"

namespace jaxalloc {
namespace {

// Its stride is odd, so that lanes which each read their own row use different banks of memory.
struct CellMatrix {
  Cell* cells;
  int stride;
  PORTABLE Cell& operator()(int row, int column) const { return cells[row * stride + column]; }
};

// A lower triangle, without the zeros above it.
struct CellTriangle {
  Cell* cells;
  PORTABLE Cell& operator()(int row, int column) const {
    return cells[row * (row + 1) / 2 + column];
  }
  PORTABLE Real or_zero(int row, int column) const {
    return column <= row ? Real((*this)(row, column)) : 0;
  }
};

// The arrays are in the lanes' shared memory. The numbers are in each lane's own registers.
struct Workspace {
  int k, r, p;  // without masked candidates and padding
  bool trace;   // the criterion is A; otherwise D
  int cells;    // how many the arrays take: `_cells` in native/warps.py

  CellMatrix rows;  // (r k, p) whitened; row a of candidate l is at a k + l
  // (p, p) a factor U in the upper triangle, and U⁻ᵀ in the lower one, which has the diagonal.
  CellMatrix square;
  Cell* weights;  // (k)
  // (k) In each update: the weights before these, then the sensitivities, then the next weights.
  // The loader borrows it, for where each candidate is stored.
  Cell* spare;
  Cell* scales;         // (p) what each column was multiplied by before it was orthogonalised
  Cell* squares;        // (p) the mean squares of the columns so scaled
  CellTriangle target;  // (p, p) the A criterion's K, of unit norm
  CellMatrix dual;      // (p, p) M⁻¹K, for A

  Workspace() = default;
  PORTABLE Workspace(Cell* memory, int k, int r, int p, bool trace)
      : k(k), r(r), p(p), trace(trace), cells(0) {
    const auto take = [&](int count) {
      Cell* const start = memory + cells;
      cells += count;
      return start;
    };
    const int stride = p | 1;
    rows = {take(r * k * stride), stride};
    square = {take(p * stride), stride};
    weights = take(k);
    spare = take(k);
    scales = take(p);
    squares = take(p);
    target = {take(trace ? p * (p + 1) / 2 : 0)};
    dual = {take(trace ? p * stride : 0), stride};
  }

  PORTABLE void swap_weights() {
    Cell* const other = spare;
    spare = weights;
    weights = other;
  }
};

constexpr int kMasked = -1;

// Shares the stored candidates among the lanes, and calls visit(stored, l) for each, where l is its
// place among those that are present, or kMasked. Returns how many are present.
template <class Visit>
PORTABLE int for_stored_candidates(const LaneGroup& group, const Information<Real>& candidates,
                                   int64_t index, Visit visit) {
  const bool* const mask = candidates.mask[index];
  int count = 0;
  for (int first = 0; first < candidates.k; first += group.width) {
    const int stored = first + group.lane;
    const bool present = stored < candidates.k && (!mask || mask[stored]);
    const unsigned all_present = group.flags(present);
    const int before = count_bits(all_present & ((1u << group.lane) - 1));
    if (stored < candidates.k) visit(stored, present ? count + before : kMasked);
    count += count_bits(all_present);
  }
  return count;
}

}  // namespace
}  // namespace jaxalloc
