// F with F'F = A, or NaN where A is not nonnegative definite. The twin of _linalg.matrix_root.
#pragma once

#include "algebra/dense.h"

namespace jaxalloc {
namespace {

// An eigenvalue of a matrix with a unit diagonal is found to within this many times p·ε.
constexpr Real kEigenvalueNoise = 4;
// A matrix is indefinite only if an eigenvalue is negative by this many times that noise, and by
// √ε: a sum of many outer products has far more rounding than one does.
constexpr Real kIndefinite = 16;

// Scales A to a unit diagonal and averages its triangles. False unless it was nearly symmetric.
inline bool to_unit_diagonal(Table a, int p, const Real* scales) {
  const Real slack = sqrt(kEpsilon) / 4;  // matrices come from arithmetic, such as an inverse
  const Real least = sqrt(kTiny);         // a diagonal entry may have underflowed
  bool sound = true;
  for (int i = 0; i < p; ++i) {
    for (int j = 0; j <= i; ++j) {
      const Real row = 1 / max(scales[i], least), column = 1 / max(scales[j], least);
      const Real below = a(i, j) * row * column, above = a(j, i) * row * column;
      sound &= abs(below - above) <= slack && abs(below) <= 2;
      a(i, j) = (below + above) / 2;
      a(j, i) = a(i, j);
    }
  }
  return sound;
}

// Whether the pivots leave no doubt about the rank, and nothing but rounding behind.
inline bool is_clear(Arena& arena, const PivotedRoot& root, Table unit, int p, Real noise) {
  if (root.last_pivot < sqrt(kEpsilon)) return false;
  if (root.rank == p) return true;
  const Table left = transposed(arena, unit, p, p);
  multiply(root.rows, root.rows, {root.rank, p, p}, left, Result::kSubtract);
  return squared_norm(left, p, p) <= noise * noise;
}

// Eigenvalues at rounding level become exactly zero: their square roots would pass for rank.
inline bool root_by_eigenvalues(Arena& arena, Table unit, int p, Real noise, Table root) {
  const Singular eigen = singular_values(arena, unit, p, p);
  const Real allowed = max(kIndefinite * noise, sqrt(kEpsilon));
  bool definite = true;
  for (int i = 0; i < p; ++i) {
    const Real size = eigen.values[i], value = dot(unit[i], eigen.vectors[i], p);
    definite &= size - value <= 2 * allowed;
    for (int j = 0; j < p; ++j) root(i, j) = value > noise ? sqrt(value) * eigen.vectors(i, j) : 0;
  }
  return definite;
}

inline void matrix_root(const MatrixRoot<Real>& call, int64_t index, Arena& arena) {
  const int p = call.p;
  const Real noise = kEigenvalueNoise * p * kEpsilon;
  const Table unit = table_of(arena, call.matrices[index], p, p, p);
  Real* const scales = arena.vector(p);
  for (int i = 0; i < p; ++i) scales[i] = sqrt(max(unit(i, i), Real{0}));
  bool sound = to_unit_diagonal(unit, p, scales);
  const PivotedRoot root(arena, unit, p, noise);
  if (sound && !is_clear(arena, root, unit, p, noise)) {
    sound = root_by_eigenvalues(arena, unit, p, noise, root.rows);
  }
  for (int i = 0; i < p; ++i) {
    for (int j = 0; j < p; ++j) {
      call.roots[index][i * p + j] = sound ? root.rows(i, j) * scales[j] : kNaN;
    }
  }
}

}  // namespace
}  // namespace jaxalloc
