// Small dense linear algebra on lanes, built from one register-tiled product.
//
// A symmetric matrix is kept in its upper triangle. Its Cholesky factor U, with U'U = A, overwrites
// it and holds the reciprocals of its diagonal.
#pragma once

#include "lanes.h"

namespace jaxalloc {
namespace {

template <int N>
struct Size {
  static constexpr int value = N;
};

constexpr int whole_tiles(int count) { return (count + kTile - 1) / kTile * kTile; }

template <int N, class Visit>
[[gnu::always_inline]] inline void visit_last_tile(int start, int size, Visit& visit) {
  if constexpr (N > 0) {
    if (size == N) return visit(start, Size<N>{});
    visit_last_tile<N - 1>(start, size, visit);
  }
}

// Calls visit(start, Size<n>) for tiles that cover [first, end). Only the last may be short.
template <class Visit>
[[gnu::always_inline]] inline void for_tiles(int first, int end, Visit visit) {
  for (; first + kTile <= end; first += kTile) visit(first, Size<kTile>{});
  visit_last_tile<kTile - 1>(first, end - first, visit);
}

// Calls visit(0), ..., visit(N - 1) with no loop, so that arrays indexed by it stay in registers.
template <int N, class Visit>
[[gnu::always_inline]] inline void unrolled(Visit visit) {
#pragma GCC unroll 8
  for (int index = 0; index < N; ++index) visit(index);
}

// I × J sums held in registers. With `Upper`, only those on or above the diagonal.
template <int I, int J, bool Upper = false>
struct Tile {
  Lanes sum[I][J] = {};

  template <class Visit>
  [[gnu::always_inline]] void each(Visit visit) {
    unrolled<I>([&](int i) __attribute__((always_inline)) {
      unrolled<J>([&](int j) __attribute__((always_inline)) {
        if (!Upper || j >= i) visit(i, j, sum[i][j]);
      });
    });
  }

  // sum(i, j) += a(n, i) b(n, j) for n < count; with `Sign` -1, -=.
  template <int Sign = 1>
  [[gnu::always_inline]] void add_products(Matrix a, Matrix b, int count) {
    const Lanes *left = a.data, *right = b.data;
    for (int n = 0; n < count; ++n, left += a.stride, right += b.stride) {
      each([&](int i, int j, Lanes& s) {
        s = Sign > 0 ? s + left[i] * right[j] : s - left[i] * right[j];
      });
    }
  }

  [[gnu::always_inline]] void add_squares_to(Lanes* norms) {
    each([&](int, int j, Lanes& s) { norms[j] += s * s; });
  }

  // Solves U' x = sum in place, for the I × I triangle at the corner of `root`.
  [[gnu::always_inline]] void solve(Matrix root) {
    unrolled<I>([&](int m) __attribute__((always_inline)) {
      each([&](int i, int j, Lanes& s) {
        if (i == m) s *= root(m, m);
        if (i > m) s -= root(m, i) * sum[m][j];
      });
    });
  }
};

// One block column of the Cholesky factorisation.
template <int J>
void factorise_columns(Matrix a, int column) {
  for (int row = 0; row < column; row += kTile) {
    Tile<kTile, J> tile;
    tile.each([&](int i, int j, Lanes& s) { s = a(row + i, column + j); });
    tile.template add_products<-1>(a.at(0, row), a.at(0, column), row);
    tile.solve(a.at(row, row));
    tile.each([&](int i, int j, Lanes& s) { a(row + i, column + j) = s; });
  }
  Tile<J, J, true> corner;
  corner.each([&](int i, int j, Lanes& s) { s = a(column + i, column + j); });
  corner.template add_products<-1>(a.at(0, column), a.at(0, column), column);
  // Elimination waits only for the division; the square roots run beside it.
  unrolled<J>([&](int m) __attribute__((always_inline)) {
    const Lanes inverse = 1 / corner.sum[m][m], scale = sqrt(inverse);
    corner.each([&](int i, int j, Lanes& s) {
      if (i == m) a(column + m, column + j) = j == m ? scale : s * scale;
      if (i > m) s -= corner.sum[m][i] * inverse * corner.sum[m][j];
    });
  });
}

// A lane that is not positive definite ends with NaN or infinity.
inline void cholesky(Matrix a, int order) {
  for_tiles(0, order, [&](int column, auto size) { factorise_columns<size.value>(a, column); });
}

// Solves U' x = b for kTile right-hand sides b(i, j) that are zero above row `first`.
// Adds each column's squared norm to `norms`. Unless `keep`, the last rows of x are not stored.
template <class RightSide>
[[gnu::always_inline]] inline void solve_tile(Matrix root, int first, int order, RightSide b,
                                              Matrix x, Lanes* norms, bool keep = true) {
  for_tiles(
      first, order, [&](int row, auto size) __attribute__((always_inline)) {
        Tile<size.value, kTile> tile;
        tile.each([&](int i, int j, Lanes& s) { s = b(row + i, j); });
        tile.template add_products<-1>(root.at(first, row), x.at(first, 0), row - first);
        tile.solve(root.at(row, row));
        if (keep || row + size.value < order)
          tile.each([&](int i, int j, Lanes& s) { x(row + i, j) = s; });
        tile.add_squares_to(norms);
      });
}

// y = B' z for lower-triangular B and kTile columns z. Adds each column's squared norm to `norms`,
// and keeps y only if `keep`.
[[gnu::always_inline]] inline void multiply_tile(Matrix b, int order, Matrix z, Matrix y,
                                                 Lanes* norms, bool keep) {
  for_tiles(
      0, order, [&](int row, auto size) __attribute__((always_inline)) {
        Tile<size.value, kTile> tile;
        unrolled<size.value>([&](int m) __attribute__((always_inline)) {
          tile.each([&](int i, int j, Lanes& s) {
            if (i == m) s = b(row + m, row + i) * z(row + m, j);
            if (i < m) s += b(row + m, row + i) * z(row + m, j);
          });
        });
        const int next = row + size.value;
        if (next < order) tile.add_products(b.at(next, row), z.at(next, 0), order - next);
        if (keep) tile.each([&](int i, int j, Lanes& s) { y(row + i, j) = s; });
        tile.add_squares_to(norms);
      });
}

// Solves U'U x = b in place for the N columns of `x`. The order is a whole number of tiles.
template <int N>
void cholesky_solve(Matrix root, int order, Matrix x) {
  for (int row = 0; row < order; row += kTile) {
    Tile<kTile, N> tile;
    tile.each([&](int i, int j, Lanes& s) { s = x(row + i, j); });
    tile.template add_products<-1>(root.at(0, row), x, row);
    tile.solve(root.at(row, row));
    tile.each([&](int i, int j, Lanes& s) { x(row + i, j) = s; });
  }
  for (int row = order - kTile; row >= 0; row -= kTile) {
    Tile<kTile, N> tile;
    tile.each([&](int i, int j, Lanes& s) { s = x(row + i, j); });
    for (int n = row + kTile; n < order; ++n) {
      tile.each([&](int i, int j, Lanes& s) { s -= root(row + i, n) * x(n, j); });
    }
    unrolled<kTile>([&](int back) __attribute__((always_inline)) {
      const int m = kTile - 1 - back;
      unrolled<N>([&](int j) { x(row + m, j) = tile.sum[m][j] *= root(row + m, row + m); });
      tile.each([&](int i, int j, Lanes& s) {
        if (i < m) s -= root(row + i, row + m) * tile.sum[m][j];
      });
    });
  }
}

}  // namespace
}  // namespace jaxalloc
