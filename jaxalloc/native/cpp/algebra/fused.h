// Products for problems in lanes that go from the rows to their result in registers, with no copy.
#pragma once

#include "algebra/products.h"

namespace jaxalloc {
namespace {

// J columns of M. The corner weights its own columns, and keeps them for the tiles above it.
template <int J, bool Add>
[[gnu::noinline]] PORTABLE void inform_columns(Matrix<Lanes> rows, int k, int count,
                                               View<Lanes> weights, Matrix<Lanes> weighted,
                                               Matrix<Lanes> matrix, int column) {
  const auto put = [](Lanes& entry, Lanes sum) { entry = Add ? entry + sum : sum; };
  Tile<J, J, true> corner;
  for (int first = 0; first < count; first += k) {
    for (int l = 0; l < k; ++l) {
      Lanes x[J], wx[J];
      unrolled<J>([&](int j) {
        x[j] = rows(first + l, column + j);
        wx[j] = weights[l] * x[j];
      });
      if (column > 0) unrolled<J>([&](int j) { weighted(first + l, j) = wx[j]; });
      corner.each([&](int i, int j, Lanes& s) { s += x[i] * wx[j]; });
    }
  }
  corner.each([&](int i, int j, Lanes& s) { put(matrix(column + i, column + j), s); });
  for (int row = 0; row < column; row += kTile) {
    Tile<kTile, J> tile;
    tile.add_products(rows.at(0, row), weighted, count);
    tile.each([&](int i, int j, Lanes& s) { put(matrix(row + i, column + j), s); });
  }
}

// Sets, or adds to, the upper triangle of `matrix` the information of weights on rows (r k, p).
// `weighted` is scratch, (r k, kTile).
template <bool Add>
[[gnu::always_inline]] PORTABLE inline void inform(Matrix<Lanes> rows, int k, int r, int p,
                                                   View<Lanes> weights, Matrix<Lanes> weighted,
                                                   Matrix<Lanes> matrix) {
  for_tiles(0, p, [&](int column, auto size) {
    inform_columns<size.value, Add>(rows, k, r * k, weights, weighted, matrix, column);
  });
}

// Solves U' x = b for kTile right-hand sides b(i, j) that are zero above row `first`.
// Adds each column's squared norm to `norms`. Unless `keep`, the last rows of x are not stored.
template <class RightSide>
[[gnu::always_inline]] PORTABLE inline void solve_tile(Matrix<Lanes> root, int first, int order,
                                                       RightSide b, Matrix<Lanes> x, Lanes* norms,
                                                       bool keep = true) {
  for_tiles(first, order, [&](int row, auto size) __attribute__((always_inline)) {
    Tile<size.value, kTile> tile;
    tile.each([&](int i, int j, Lanes& s) { s = b(row + i, j); });
    tile.template add_products<-1>(root.at(first, row), x.at(first, 0), row - first);
    tile.solve(root.at(row, row));
    if (keep || row + size.value < order)
      tile.each([&](int i, int j, Lanes& s) { x(row + i, j) = s; });
    tile.add_squares_to(norms);
  });
}

// y = B' z for lower-triangular B and kTile columns z. Adds each column's squared norm to `norms`.
[[gnu::always_inline]] PORTABLE inline void multiply_tile(Matrix<Lanes> b, int order,
                                                          Matrix<Lanes> z, Lanes* norms) {
  for_tiles(0, order, [&](int row, auto size) __attribute__((always_inline)) {
    Tile<size.value, kTile> tile;
    unrolled<size.value>([&](int m) __attribute__((always_inline)) {
      tile.each([&](int i, int j, Lanes& s) {
        if (i == m) s = b(row + m, row + i) * z(row + m, j);
        if (i < m) s += b(row + m, row + i) * z(row + m, j);
      });
    });
    const int next = row + size.value;
    if (next < order) tile.add_products(b.at(next, row), z.at(next, 0), order - next);
    tile.add_squares_to(norms);
  });
}

}  // namespace
}  // namespace jaxalloc
