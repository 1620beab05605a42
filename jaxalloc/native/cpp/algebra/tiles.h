// Register tiles: the few sums that a product keeps in registers, and loops that cover a matrix.
#pragma once

#include "platform/lanes.h"

namespace jaxalloc {
namespace {

template <int N>
struct Size {
  static constexpr int value = N;
};

PORTABLE constexpr int whole_tiles(int count) { return round_up(count, kTile); }

// Calls visit(Size<size>), unless the size is 0 or above N.
template <int N = kTile, class Visit>
[[gnu::always_inline]] PORTABLE inline void with_size(int size, Visit visit) {
  if constexpr (N > 0) {
    if (size == N) return visit(Size<N>{});
    with_size<N - 1>(size, visit);
  }
}

// Calls visit(start, Size<n>) for tiles that cover [first, end). Only the last may be short.
template <int N = kTile, class Visit>
[[gnu::always_inline]] PORTABLE inline void for_tiles(int first, int end, Visit visit) {
  for (; first + N <= end; first += N) visit(first, Size<N>{});
  with_size<N - 1>(end - first,
                   [&](auto size) __attribute__((always_inline)) { visit(first, size); });
}

// Calls visit(0), ..., visit(N - 1) with no loop, so that arrays indexed by it stay in registers.
template <int N, class Visit>
[[gnu::always_inline]] PORTABLE inline void unrolled(Visit visit) {
  UNROLL
  for (int index = 0; index < N; ++index) visit(index);
}

// I × J sums held in registers, each a chunk wide. With `Upper`, only those from the diagonal on.
template <int I, int J, bool Upper = false, class V = Lanes>
struct Tile {
  Chunk<V> sum[I][J] = {};

  template <class Visit>
  [[gnu::always_inline]] PORTABLE void each(Visit visit) {
    unrolled<I>([&](int i) __attribute__((always_inline)) {
      unrolled<J>([&](int j) __attribute__((always_inline)) {
        if (!Upper || j >= i) visit(i, j, sum[i][j]);
      });
    });
  }

  // sum(i, j) += a(n, i) b(n, j) for n < count; with `Sign` -1, -=.
  template <int Sign = 1>
  [[gnu::always_inline]] PORTABLE void add_products(Matrix<V> a, Matrix<V> b, int count) {
    View<V> left = a.data, right = b.data;
    KEEP_ROLLED
    for (int n = 0; n < count; ++n, left += a.stride, right += b.stride) {
      each([&](int i, int j, Chunk<V>& s) {
        s = Sign > 0 ? s + left[i] * chunks(right)[j] : s - left[i] * chunks(right)[j];
      });
    }
  }

  [[gnu::always_inline]] PORTABLE void add_squares_to(Chunk<V>* norms) {
    each([&](int, int j, Chunk<V>& s) { norms[j] += s * s; });
  }

  // Solves U' x = sum in place, for the I × I triangle at the corner of `root`.
  template <class Root>
  [[gnu::always_inline]] PORTABLE void solve(Root root) {
    unrolled<I>([&](int m) __attribute__((always_inline)) {
      each([&](int i, int j, Chunk<V>& s) {
        if (i == m) s *= root(m, m);
        if (i > m) s -= root(m, i) * sum[m][j];
      });
    });
  }
};

}  // namespace
}  // namespace jaxalloc
