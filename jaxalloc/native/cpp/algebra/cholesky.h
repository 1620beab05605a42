// Positive definite systems: small ones in lanes, and one large one in blocks.
//
// LAPACK would do for the latter, but OpenBLAS spreads even a small system over threads of its
// own, which then compete with XLA's. A matrix that is not positive definite ends in NaN.
#pragma once

#include "algebra/products.h"

namespace jaxalloc {
namespace {

// One block column of the factorisation, in lanes.
template <int J>
PORTABLE void factorise_columns(Matrix<Lanes> a, int column) {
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

STAGE inline void cholesky(Matrix<Lanes> a, int order, Arena&) {
  for_tiles(0, order, [&](int column, auto size) { factorise_columns<size.value>(a, column); });
}

// Overwrites the first N rows of `x` with (U'U)⁻¹ times them. The order is a whole number of tiles.
template <int N>
STAGE void cholesky_solve(Matrix<Lanes> root, int order, Matrix<Lanes> x) {
  for (int row = 0; row < order; row += kTile) {
    Tile<kTile, N> tile;
    tile.each([&](int i, int j, Lanes& s) { s = x(j, row + i); });
    for (int n = 0; n < row; ++n) {
      tile.each([&](int i, int j, Lanes& s) { s -= root(n, row + i) * x(j, n); });
    }
    tile.solve(root.at(row, row));
    tile.each([&](int i, int j, Lanes& s) { x(j, row + i) = s; });
  }
  for (int row = order - kTile; row >= 0; row -= kTile) {
    Tile<kTile, N> tile;
    tile.each([&](int i, int j, Lanes& s) { s = x(j, row + i); });
    for (int n = row + kTile; n < order; ++n) {
      tile.each([&](int i, int j, Lanes& s) { s -= root(row + i, n) * x(j, n); });
    }
    unrolled<kTile>([&](int back) __attribute__((always_inline)) {
      const int m = kTile - 1 - back;
      unrolled<N>([&](int j) {
        tile.sum[m][j] *= root(row + m, row + m);
        x(j, row + m) = tile.sum[m][j];
      });
      tile.each([&](int i, int j, Lanes& s) {
        if (i < m) s -= root(row + i, row + m) * tile.sum[m][j];
      });
    });
  }
}

constexpr int kPanelRows = 80;  // rows that are brought up to date together; whole strips

// Where the strip that holds `column` begins.
PORTABLE constexpr int strip_start(int column) { return column / kStrip * kStrip; }

// Factorises the rows from `first` to `end`, once all the rows above have been taken out of them.
// In each row, what lies left of the diagonal in the diagonal's strip becomes zero.
PORTABLE inline void factorise_panel(Matrix<Real> a, int first, int end, int order) {
  for (int top = first; top < end; top += kTile) {
    const int bottom = min(top + kTile, end), left = strip_start(top), length = order - left;
    if (top > first) {
      multiply(a.at(first, top), a.at(first, left), {top - first, bottom - top, length},
               a.at(top, left), Result::kSubtract);
    }
    for (int row = top; row < bottom; ++row) {
      const Real inverse = 1 / sqrt(a(row, row));
      for (int column = left; column < row; ++column) a(row, column) = 0;
      scale(a[row] + left, length, inverse);
      a(row, row) = inverse;
      for (int below = row + 1; below < bottom; ++below) {
        add_multiple(-a(row, below), a[row] + left, length, a[below] + left);
      }
    }
  }
}

STAGE inline void cholesky(Matrix<Real> a, int order, Arena& arena) {
  for (int first = 0; first < order; first += kPanelRows) {
    const int rows = min(kPanelRows, order - first), width = kTileColumns<Real>;
    const auto update = [=](int part, Arena&) {
      const int left = first + part * width, columns = min(width, order - left);
      const int wanted = min(rows, left + columns - first);
      multiply(a.at(0, first), a.at(0, left), {first, wanted, columns}, a.at(first, left),
               Result::kSubtract);
    };
    const double work = double(first) * rows * (order - first);
    if (first > 0) arena.share(divide_up(order - first, width), work, update);
    factorise_panel(a, first, first + rows, order);
  }
}

// The padding of `root` and of `x` must be zero.
template <int N>
STAGE void cholesky_solve(Matrix<Real> root, int order, Matrix<Real> x) {
  for (int row = 0; row < order; ++row) {
    const int left = strip_start(row);
    unrolled<N>([&](int j) {
      const Real known = x(j, row) * root(row, row);
      add_multiple(-known, root[row] + left, order - left, x[j] + left);
      x(j, row) = known;
    });
  }
  for (int row = order - 1; row >= 0; --row) {
    const int left = strip_start(row);
    unrolled<N>([&](int j) {
      const Real pending = x(j, row);
      x(j, row) = 0;
      x(j, row) = (pending - dot(root[row] + left, x[j] + left, order - left)) * root(row, row);
    });
  }
}

}  // namespace
}  // namespace jaxalloc
