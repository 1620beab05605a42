// One positive definite system at a time. Here, unlike elsewhere, the lanes run along a row.
//
// LAPACK would do, but OpenBLAS spreads even a small system over threads of its own, which then
// compete with XLA's.
#pragma once

#include "lanes.h"

namespace jaxalloc {
namespace {

constexpr int kPanel = 4;          // rows that are factorised together
constexpr int kSweep = kTile - 1;  // registers of each row that are updated together

inline Real* entries(Matrix u, int row) { return reinterpret_cast<Real*>(&u(row, 0)); }

// Takes the rows above `first` out of the panel that starts there, from register `from` on.
template <int Width>
void eliminate(Matrix u, int first, int from, int end) {
  for (; from + Width <= end; from += Width) {
    Lanes sums[kPanel][Width] = {};
    for (int above = 0; above < first; ++above) {
      const Real* const multipliers = entries(u, above) + first;
      for (int row = 0; row < kPanel; ++row) {
        for (int at = 0; at < Width; ++at) sums[row][at] += multipliers[row] * u(above, from + at);
      }
    }
    for (int row = 0; row < kPanel; ++row) {
      for (int at = 0; at < Width; ++at) u(first + row, from + at) -= sums[row][at];
    }
  }
  if constexpr (Width > 1) eliminate<Width - 1>(u, first, from, end);
}

// Overwrites the upper triangle of A with U, where U'U = A. A bad pivot spreads NaN.
inline void factorise(Matrix u, int rows, int registers) {
  for (int first = 0; first < rows; first += kPanel) {
    const int from = first / kLanes;
    eliminate<kSweep>(u, first, from, registers);
    for (int row = first; row < first + kPanel; ++row) {
      for (int above = first; above < row; ++above) {
        const Real multiplier = entries(u, above)[row];
        for (int at = from; at < registers; ++at) u(row, at) -= multiplier * u(above, at);
      }
      const Real pivot = entries(u, row)[row];
      const Real scale = pivot > 0 ? 1 / square_root(pivot) : __builtin_nan("");
      for (int at = from; at < registers; ++at) u(row, at) *= scale;
    }
  }
}

inline Real dot(const Real* a, const Real* b, int length) {
  using Unaligned [[gnu::aligned(sizeof(Real))]] = Lanes;
  Lanes sums = {};
  int at = 0;
  for (; at + kLanes <= length; at += kLanes) {
    sums +=
        *reinterpret_cast<const Unaligned*>(a + at) * *reinterpret_cast<const Unaligned*>(b + at);
  }
  Real sum = 0;
  for (; at < length; ++at) sum += a[at] * b[at];
  for (int lane = 0; lane < kLanes; ++lane) sum += sums[lane];
  return sum;
}

// Overwrites x with (U'U)⁻¹x.
inline void substitute(const Real* __restrict root, int order, Real* __restrict x) {
  for (int row = 0; row < order; ++row) {
    const Real* const u = root + ptrdiff_t{row} * order;
    const Real known = x[row] /= u[row];
    for (int column = row + 1; column < order; ++column) x[column] -= known * u[column];
  }
  for (int row = order - 1; row >= 0; --row) {
    const Real* const u = root + ptrdiff_t{row} * order;
    x[row] = (x[row] - dot(u + row + 1, x + row + 1, order - row - 1)) / u[row];
  }
}

inline bool solve_systems(const Systems<Real>& systems) {
  const int order = systems.order, rows = (order + kPanel - 1) / kPanel * kPanel;
  const int registers = (rows + kLanes - 1) / kLanes;
  Arena arena;
  const Matrix u = arena.matrix(systems.roots ? rows : 0, registers);
  if (arena.exhausted()) return false;
  for (int64_t index = 0; index < systems.count; ++index) {
    const Real* matrix = systems.matrices + index * order * order;
    if (systems.roots) {
      Real* const root = systems.roots + index * order * order;
      for (int row = 0; row < rows; ++row) {  // padded with the identity
        for (int at = row / kPanel * kPanel / kLanes; at < registers; ++at) u(row, at) = Lanes{};
        entries(u, row)[row] = 1;
        for (int column = row; column < order; ++column) {
          entries(u, row)[column] = matrix[row * order + column];
        }
      }
      factorise(u, rows, registers);
      for (int row = 0; row < order; ++row) {
        for (int column = 0; column < row; ++column) root[row * order + column] = 0;
        for (int column = row; column < order; ++column) {
          root[row * order + column] = entries(u, row)[column];
        }
      }
      matrix = root;
    }
    for (int side = 0; side < systems.sides; ++side) {
      substitute(matrix, order, systems.solved + (index * systems.sides + side) * order);
    }
  }
  return true;
}

}  // namespace
}  // namespace jaxalloc
