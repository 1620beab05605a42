// Products and triangular systems, for problems in lanes and for one alone.
//
// A symmetric matrix is kept in its upper triangle. Its Cholesky factor U, with U'U = A, overwrites
// it and holds the reciprocals of its diagonal.
#pragma once

#include "algebra/tiles.h"

#if defined(JAXALLOC_GRID)
#include "platform/grid/arena.h"
#else
#include "platform/cpu/arena.h"
#endif

namespace jaxalloc {
namespace {

// T(arena, arguments...), kept in that arena.
template <class T, class... Arguments>
PORTABLE T* make(Arena& arena, const Arguments&... arguments) {
  static_assert(std::is_trivially_destructible_v<T>);
  return new (arena.array<T>(1)) T(arena, arguments...);
}

// The sizes of a product a'b: a is (terms, rows) and b is (terms, columns).
struct Shape {
  int terms, rows, columns;
};

enum class Result { kAssign, kAdd, kSubtract };

// What a product may skip.
enum class Skip { kNothing, kLowerResult, kLowerOfA, kLowerOfB };

// I rows and J chunks of a'b.
template <class V, int I, int J>
[[gnu::noinline]] PORTABLE void multiply_corner(Matrix<V> a, Matrix<V> b, int terms, Matrix<V> c,
                                                Result result) {
  Tile<I, J, false, V> tile;
  tile.add_products(a, b, terms);
  if (result == Result::kAssign) {
    tile.each([&](int i, int j, Chunk<V>& s) { chunks(c[i])[j] = s; });
  } else {
    const Real sign = result == Result::kAdd ? 1 : -1;
    tile.each([&](int i, int j, Chunk<V>& s) { chunks(c[i])[j] += sign * s; });
  }
}

#if defined(JAXALLOC_GRID)
// A corner whose size is known only at run time. A call through a pointer costs a GPU registers.
template <class V>
PORTABLE void multiply_corner(int height, int width, Matrix<V> a, Matrix<V> b, int terms,
                              Matrix<V> c, Result result) {
  with_size(height, [&](auto i) {
    with_size(width, [&](auto j) {
      multiply_corner<V, decltype(i)::value, decltype(j)::value>(a, b, terms, c, result);
    });
  });
}
#else
template <class V>
struct Corners {
  void (*of_size[kTile + 1][kTile + 1])(Matrix<V>, Matrix<V>, int, Matrix<V>, Result) = {};
  constexpr Corners() { fill<kTile * kTile - 1>(); }
  template <int N>
  constexpr void fill() {
    of_size[N / kTile + 1][N % kTile + 1] = multiply_corner<V, N / kTile + 1, N % kTile + 1>;
    if constexpr (N > 0) fill<N - 1>();
  }
};

// A corner whose size is known only at run time.
template <class V>
[[gnu::always_inline]] inline void multiply_corner(int height, int width, Matrix<V> a, Matrix<V> b,
                                                   int terms, Matrix<V> c, Result result) {
  static constexpr Corners<V> kCorners;
  kCorners.of_size[height][width](a, b, terms, c, result);
}
#endif

// The columns that one tile covers.
template <class V>
constexpr int kTileColumns = kTile * kSpan<V>;

constexpr int kTermsAtOnce = 96;  // this many rows of a tile's columns stay in the first cache

// `multiply`, with each sum taken in one go.
template <class V>
[[gnu::noinline]] PORTABLE void multiply_tiles(Matrix<V> a, Matrix<V> b, Shape shape, Matrix<V> c,
                                               Result result, Skip skip) {
  for (int column = 0; column < shape.columns; column += kTileColumns<V>) {
    const int end = min(column + kTileColumns<V>, shape.columns);
    const int width = divide_up(end - column, kSpan<V>);
    const int rows = skip == Skip::kLowerResult ? min(shape.rows, end) : shape.rows;
    for (int row = 0; row < rows; row += kTile) {
      const int height = min(kTile, rows - row);
      int terms = shape.terms;
      if (skip == Skip::kLowerOfA) terms = min(terms, row + height);
      if (skip == Skip::kLowerOfB) terms = min(terms, end);
      multiply_corner(height, width, a.at(0, row), b.at(0, column), terms, c.at(row, column),
                      result);
    }
  }
}

// c = a'b, or c ± a'b. The columns of b and c start at a whole chunk.
template <class V>
PORTABLE void multiply(Matrix<V> a, Matrix<V> b, Shape shape, Matrix<V> c,
                       Result result = Result::kAssign, Skip skip = Skip::kNothing) {
  const bool triangular = skip == Skip::kLowerOfA || skip == Skip::kLowerOfB;
  const bool large = kAlone<V> && !triangular && max(a.stride, b.stride) > kTermsAtOnce;
  for (; large && shape.terms > kTermsAtOnce; shape.terms -= kTermsAtOnce) {
    stop_if_interrupted();
    multiply_tiles(a, b, {kTermsAtOnce, shape.rows, shape.columns}, c, result, skip);
    a.data += kTermsAtOnce * a.stride;
    b.data += kTermsAtOnce * b.stride;
    if (result == Result::kAssign) result = Result::kAdd;
  }
  multiply_tiles(a, b, shape, c, result, skip);
}

template <class V>
PORTABLE void copy(Matrix<V> from, int rows, int columns, Matrix<V> to) {
  for (int i = 0; i < rows; ++i) {
    for (int j = 0; j * kSpan<V> < columns; ++j) chunks(to[i])[j] = chunks(from[i])[j];
  }
}

template <class V>
PORTABLE void transpose(Matrix<V> from, int rows, int columns, Matrix<V> to) {
  for (int i = 0; i < rows; ++i) {
    for (int j = 0; j < columns; ++j) to(j, i) = from(i, j);
  }
}

template <class V>
PORTABLE void scale(Vector<V> array, int length, V factor) {
  for (int j = 0; j * kSpan<V> < length; ++j) chunks(array)[j] *= factor;
}

template <class V>
PORTABLE void scale(Matrix<V> a, int rows, int columns, V factor) {
  for (int i = 0; i < rows; ++i) scale(a[i], columns, factor);
}

// y += factor · x.
template <class V>
PORTABLE void add_multiple(V factor, View<V> x, int length, Vector<V> y) {
  for (int j = 0; j * kSpan<V> < length; ++j) chunks(y)[j] += factor * chunks(x)[j];
}

// The padding of one of the arrays must be zero, and that of the other finite.
template <class V>
PORTABLE V dot(View<V> a, View<V> b, int length) {
  Chunk<V> sum = {};
  for (int j = 0; j * kSpan<V> < length; ++j) sum += chunks(a)[j] * chunks(b)[j];
  if constexpr (kAlone<V>) {
    return sum_of(sum);
  } else {
    return sum;
  }
}

// Kahan's sum. Adding a thousand equal weights in turn errs by far more than a constraint allows.
template <class V>
struct CarefulSum {
  V sum = {}, lost = {};

  PORTABLE void include(V value) {
    const V term = value + lost, next = sum + term;
    lost = term - (next - sum);
    sum = next;
  }
};

template <class V>
PORTABLE V careful_sum(View<V> terms, int length) {
  CarefulSum<V> total;
  for (int j = 0; j < length; ++j) total.include(terms[j]);
  return total.sum;
}

template <class V>
PORTABLE V squared_norm(Matrix<V> a, int rows, int columns) {
  V sum = {};
  for (int i = 0; i < rows; ++i) sum += dot(a[i], a[i], columns);
  return sum;
}

// Adds the squared norm of each column to `norms`.
template <class V>
PORTABLE void add_column_squares(Matrix<V> a, int rows, int columns, Vector<V> norms) {
  for (int j = 0; j * kSpan<V> < columns; ++j) {
    Chunk<V> sum = chunks(norms)[j];
    for (int i = 0; i < rows; ++i) sum += chunks(a[i])[j] * chunks(a[i])[j];
    chunks(norms)[j] = sum;
  }
}

// x = U⁻ᵀb. It may be b itself. If b is `lower` triangular, its zeros are skipped.
template <class V>
[[gnu::noinline]] PORTABLE void divide_by_root(Matrix<V> root, int order, Matrix<V> b, int columns,
                                               Matrix<V> x, bool lower = false) {
  for_tiles(0, order, [&](int row, auto size) {
    constexpr int I = size.value;
    const int end = lower ? min(columns, row + I) : columns;
    if (b.data != x.data) copy(b.at(row, 0), I, end, x.at(row, 0));
    if (row > 0) multiply(root.at(0, row), x, {row, I, end}, x.at(row, 0), Result::kSubtract);
    V corner[I * I];
    Tile<I, I, true, V>{}.each(
        [&](int i, int j, Chunk<V>&) { corner[i * I + j] = root(row + i, row + j); });
    for (int j = 0; j * kSpan<V> < end; ++j) {
      Tile<I, 1, false, V> tile;
      tile.each([&](int i, int, Chunk<V>& s) { s = chunks(x[row + i])[j]; });
      tile.solve([&](int row, int column) { return corner[row * I + column]; });
      tile.each([&](int i, int, Chunk<V>& s) { chunks(x[row + i])[j] = s; });
    }
  });
}

// x = U⁻ᵀx, for a system that may outgrow the caches: the rows solved so far are read once for
// each panel of new ones.
template <class V>
PORTABLE void divide_in_panels(Matrix<V> root, int order, Matrix<V> x, int columns) {
  for (int first = 0; first < order; first += kTermsAtOnce) {
    const int rows = min(kTermsAtOnce, order - first);
    const Matrix<V> panel = x.at(first, 0);
    if (first > 0) multiply(root.at(0, first), x, {first, rows, columns}, panel, Result::kSubtract);
    divide_by_root(root.at(first, first), rows, panel, columns, panel);
  }
}

}  // namespace
}  // namespace jaxalloc
