// Factorisations of one matrix that may be singular. The twin of _linalg.py.
#pragma once

#include "algebra/cholesky.h"

namespace jaxalloc {
namespace {

using Table = Matrix<Real>;

constexpr Real kNullEigenvalue = 16;  // an eigenvalue below this many times ε·size is zero

PORTABLE inline Table identity(Arena& arena, int order) {
  const Table result = arena.matrix(order, order);
  for (int i = 0; i < order; ++i) result(i, i) = 1;
  return result;
}

PORTABLE inline Table transposed(Arena& arena, Table a, int rows, int columns) {
  const Table result = arena.matrix(columns, rows);
  transpose(a, rows, columns, result);
  return result;
}

// a'b.
PORTABLE inline Table product(Arena& arena, Table a, Table b, Shape shape) {
  const Table result = arena.matrix(shape.rows, shape.columns);
  multiply(a, b, shape, result);
  return result;
}

// From a caller's unpadded array.
PORTABLE inline Table table_of(Arena& arena, const Real* entries, int rows, int columns,
                               int stride) {
  const Table result = arena.matrix(rows, columns);
  for (int i = 0; i < rows; ++i) {
    for (int j = 0; j < columns; ++j) result(i, j) = entries[ptrdiff_t{i} * stride + j];
  }
  return result;
}

PORTABLE inline void store(Table a, int rows, int columns, Real* entries, int stride) {
  for (int i = 0; i < rows; ++i) {
    for (int j = 0; j < columns; ++j) entries[ptrdiff_t{i} * stride + j] = a(i, j);
  }
}

template <class V>
PORTABLE void symmetrise(Matrix<V> upper, int order) {
  for (int i = 0; i < order; ++i) {
    for (int j = 0; j < i; ++j) upper(i, j) = upper(j, i);
  }
}

template <class V>
PORTABLE V trace(Matrix<V> a, int order) {
  V sum = {};
  for (int i = 0; i < order; ++i) sum += a(i, i);
  return sum;
}

PORTABLE inline bool is_upper_triangular(Table a, int rows, int columns) {
  for (int i = 1; i < rows; ++i) {
    for (int j = 0; j < min(i, columns); ++j) {
      if (a(i, j) != 0) return false;
    }
  }
  return true;
}

PORTABLE inline Real largest_size(View<Real> array, int length) {
  Strip largest = {};
  for (int j = 0; j * kStrip < length; ++j) largest = max(abs(chunks(array)[j]), largest);
  return largest_of(largest);
}

// The largest power of two that is no greater, and has a normal reciprocal. Dividing is exact.
PORTABLE inline Real power_of_two(Real positive) {
  using Bits = std::conditional_t<sizeof(Real) == 4, uint32_t, uint64_t>;
  constexpr int kFraction = (sizeof(Real) == 4 ? FLT_MANT_DIG : DBL_MANT_DIG) - 1;
  Bits bits;
  positive = min(max(positive, kTiny), 1 / kTiny);
  __builtin_memcpy(&bits, &positive, sizeof bits);
  bits = bits >> kFraction << kFraction;
  __builtin_memcpy(&positive, &bits, sizeof bits);
  return positive;
}

// Divides an array by its norm, which is returned. No square overflows.
PORTABLE inline Real normalise(Vector<Real> array, int length) {
  const Real unit = power_of_two(largest_size(array, length));
  scale(array, length, 1 / unit);
  const Real norm = sqrt(dot(array, array, length));
  scale(array, length, 1 / nonzero(norm));
  return norm * unit;
}

// Takes out of x its parts along the first `count` rows of `basis`, which are orthonormal.
PORTABLE inline void project_out(Table basis, int count, int length, Vector<Real> x) {
  for (int n = 0; n < count; ++n) add_multiple(-dot(basis[n], x, length), basis[n], length, x);
}

// Makes `narrow` (p, p) have the same product with its transpose as `wide` (p, n), which it
// overwrites. This is Gram and Schmidt's method, on the rows.
template <class V>
STAGE void compress(Matrix<V> wide, int p, int n, Matrix<V> narrow) {
  for (int i = 0; i < p; ++i) {
    const V square = dot<V>(wide[i], wide[i], n);
    narrow(i, i) = keep(square > kTiny, sqrt(square));
    scale(wide[i], n, keep(square > kTiny, 1 / narrow(i, i)));
    for (int below = i + 1; below < p; ++below) {
      narrow(below, i) = dot<V>(wide[below], wide[i], n);
      add_multiple<V>(-narrow(below, i), wide[i], n, wide[below]);
    }
  }
}

// The singular values of a matrix, and its right singular vectors as the rows of `vectors`.
struct Singular {
  Vector<Real> values;
  Table vectors;
};

// Hestenes's one-sided Jacobi method on the `count` columns of a matrix, each of this `length` and
// stored as a row. It overwrites them with their rotations. For a nonnegative definite matrix the
// results are the eigenvalues and eigenvectors.
PORTABLE inline Singular singular_values(Arena& arena, Table columns, int count, int length) {
  constexpr int kMostSweeps = 40;
  const Singular found = {arena.vector(count), identity(arena, count)};
  const auto rotate = [](Vector<Real> x, Vector<Real> y, int size, Real cosine, Real sine) {
    for (int j = 0; j * kStrip < size; ++j) {
      const Strip a = chunks(x)[j], b = chunks(y)[j];
      chunks(x)[j] = cosine * a - sine * b;
      chunks(y)[j] = sine * a + cosine * b;
    }
  };
  // Columns far below the rounding of the whole would go on rotating, and change nothing.
  const Real negligible = kEpsilon * kEpsilon * kEpsilon * squared_norm(columns, count, length);
  bool rotated = true;
  for (int sweep = 0; sweep < kMostSweeps && rotated; ++sweep) {
    rotated = false;
    for (int i = 0; i < count; ++i) {
      stop_if_interrupted();
      for (int j = i + 1; j < count; ++j) {
        const Vector<Real> x = columns[i], y = columns[j];
        const Real xx = dot(x, x, length), yy = dot(y, y, length), xy = dot(x, y, length);
        if (!(abs(xy) > kEpsilon * sqrt(xx) * sqrt(yy)) || min(xx, yy) < negligible) continue;
        const double ratio = (double(yy) - xx) / (2.0 * xy);
        const double tangent = (ratio < 0 ? -1 : 1) / (abs(ratio) + sqrt(1 + ratio * ratio));
        const double cosine = 1 / sqrt(1 + tangent * tangent);
        rotate(x, y, length, cosine, cosine * tangent);
        rotate(found.vectors[i], found.vectors[j], count, cosine, cosine * tangent);
        rotated = true;
      }
    }
  }
  for (int i = 0; i < count; ++i) {  // many rotations leave a vector's length a few ε from 1
    found.values[i] =
        sqrt(dot(columns[i], columns[i], length)) / normalise(found.vectors[i], count);
  }
  return found;
}

// Cholesky's method with the largest pivot first, which stops at pivots below `noise`.
struct PivotedRoot {
  Table rows;   // (rank, order), with rows'rows = the matrix, but for that remainder
  int* pivots;  // (order) the first `rank` are the pivots' columns, in turn
  int rank = 0;
  Real last_pivot = kInfinity;

  // `matrix` is whole, not a triangle.
  PORTABLE PivotedRoot(Arena& arena, Table matrix, int order, Real noise)
      : rows(arena.matrix(order, order)), pivots(arena.array<int>(order)) {
    const Vector<Real> left = arena.vector(order);
    for (int i = 0; i < order; ++i) {
      pivots[i] = i;
      left[i] = matrix(i, i);
    }
    for (; rank < order; ++rank) {
      stop_if_interrupted();
      int best = rank;
      for (int n = rank + 1; n < order; ++n) best = left[pivots[n]] > left[pivots[best]] ? n : best;
      const int pivot = pivots[best];
      if (!(left[pivot] > noise)) break;
      pivots[best] = pivots[rank];
      pivots[rank] = pivot;
      last_pivot = left[pivot];
      const Table row = rows.at(rank, 0);
      copy(matrix.at(pivot, 0), 1, order, row);
      multiply(rows.at(0, pivot), rows, {rank, 1, order}, row, Result::kSubtract);
      for (int n = 0; n < rank; ++n) row(0, pivots[n]) = 0;
      row(0, pivot) = last_pivot;
      scale(row[0], order, 1 / sqrt(last_pivot));
      for (int j = 0; j < order; ++j) left[j] -= row(0, j) * row(0, j);
    }
  }
};

// The pseudo-inverse of a nonnegative definite matrix: project on its range, solve on the pivots,
// and project again.
class PseudoInverse {
 public:
  // `size` is the norm of the matrix that its rounding errors come from.
  PORTABLE PseudoInverse(Arena& arena, Table matrix, int order, Real size)
      : root_(arena, matrix, order, kNullEigenvalue * kEpsilon * size),
        order_(order),
        nullity_(order - root_.rank),
        null_(arena.matrix(nullity_, order)),
        solved_(arena.vector(order)) {
    for (int n = 0; n < nullity_; ++n) {
      null_(n, root_.pivots[root_.rank + n]) = 1;
      back_substitute(solved_, null_[n]);
      for (int pass = 0; pass < 2; ++pass) project_out(null_, n, order, null_[n]);
      normalise(null_[n], order);
    }
  }

  PORTABLE void apply(Vector<Real> x) const {
    project_out(null_, nullity_, order_, x);
    for (int n = 0; n < root_.rank; ++n) {
      solved_[n] = x[root_.pivots[n]] / root_.rows(n, root_.pivots[n]);
      add_multiple(-solved_[n], root_.rows[n], order_, x);
    }
    for (int j = 0; j < order_; ++j) x[j] = 0;
    back_substitute(solved_, x);
    project_out(null_, nullity_, order_, x);
  }

 private:
  // Sets the pivots' entries of x, which are zero, so that rows · x = right.
  PORTABLE void back_substitute(View<Real> right, Vector<Real> x) const {
    for (int n = root_.rank - 1; n >= 0; --n) {
      const int pivot = root_.pivots[n];
      x[pivot] = (right[n] - dot(root_.rows[n], x, order_)) / root_.rows(n, pivot);
    }
  }

  const PivotedRoot root_;
  const int order_, nullity_;
  const Table null_;  // an orthonormal basis, in rows
  const Vector<Real> solved_;
};

}  // namespace
}  // namespace jaxalloc
