// Products of matrices in shared memory, a tile at a time, so that each number read is used often.
#pragma once

#include "algebra/tiles.h"
#include "cooperative/workspace.h"

namespace jaxalloc {
namespace {

constexpr int kEdge = 4;  // of a tile

// One tile of the upper triangle of M = Σ w x x', summed over every `slices`th candidate.
class InformationTile {
 public:
  // The tiles are numbered down each column in turn.
  PORTABLE InformationTile(const Workspace& space, int number) : space_(space) {
    int row = number, column = 0;
    while (row > column) {
      ++column;
      row -= column;
    }
    top_ = row * kEdge;
    left_ = column * kEdge;
  }

  PORTABLE void add_candidates(int slice, int slices) {
    const int last = space_.p - 1;  // a tile that overhangs the matrix repeats this column
    for (int first = 0; first < space_.r * space_.k; first += space_.k) {
      KEEP_ROLLED
      for (int l = slice; l < space_.k; l += slices) {
        const Real weight = space_.weights[l];
        Real x[kEdge], weighted[kEdge];
        unrolled<kEdge>([&](int n) {
          x[n] = space_.rows(first + l, min(top_ + n, last));
          weighted[n] = weight * space_.rows(first + l, min(left_ + n, last));
        });
        tile_.each([&](int i, int j, Real& sum) { sum += x[i] * weighted[j]; });
      }
    }
  }

  PORTABLE void join_slices(const LaneGroup& group, int slices) {
    for (int distance = 1; distance < slices; distance *= 2) {
      tile_.each([&](int, int, Real& sum) { sum += group.of_partner(sum, distance); });
    }
  }

  PORTABLE void write() {
    tile_.each([&](int i, int j, Real& sum) {
      const int row = top_ + i, column = left_ + j;
      if (row <= column && column < space_.p) space_.square(row, column) = sum;
    });
  }

  PORTABLE Real trace() const {
    Real sum = 0;
    unrolled<kEdge>([&](int n) {
      if (top_ == left_ && top_ + n < space_.p) sum += tile_.sum[n][n];
    });
    return sum;
  }

 private:
  const Workspace& space_;
  int top_, left_;
  Tile<kEdge, kEdge, false, Real> tile_;
};

// Writes M to the upper triangle of `square`, and returns its trace. Each lane takes a tile; where
// there are lanes to spare, neighbours share one, and each takes a slice of the candidates.
PORTABLE inline Real write_information(const LaneGroup& group, const Workspace& space) {
  const int across = divide_up(space.p, kEdge);
  const int tiles = across * (across + 1) / 2;
  Real trace = 0;
  for (int first = 0; first < tiles; first += group.width) {
    const int slices = group.lanes_for_each_of(tiles - first);
    const int number = first + group.lane / slices;
    const int slice = group.lane % slices;
    InformationTile tile(space, number);
    if (number < tiles) tile.add_candidates(slice, slices);
    tile.join_slices(group, slices);
    if (number < tiles && slice == 0) {
      tile.write();
      trace += tile.trace();
    }
  }
  return group.sum(trace);
}

enum class Nonzero { kLowerTriangle, kUpperTriangle, kEverywhere };

// One lane's product of a (p, p) matrix a(i, s) and N vectors x(s, n). Calls take(i, n, entry) for
// each entry of the result, from the top down.
template <Nonzero where, int N, class A, class X, class Take>
PORTABLE void multiply_in_lane(int p, A a, X x, Take take) {
  for_tiles<kEdge>(0, p, [&](int top, auto size) {
    constexpr int kHeight = decltype(size)::value;
    Tile<kHeight, N, false, Real> tile;
    const int begin = where == Nonzero::kUpperTriangle ? top + kHeight : 0;
    const int end = where == Nonzero::kLowerTriangle ? top : p;
    UNROLL_BY_FOUR
    for (int s = begin; s < end; ++s) {
      tile.each([&](int i, int n, Real& sum) { sum += a(top + i, s) * x(s, n); });
    }
    if constexpr (where != Nonzero::kEverywhere) {  // the corner on the diagonal is left
      unrolled<kHeight>([&](int m) {
        tile.each([&](int i, int n, Real& sum) {
          const bool inside = where == Nonzero::kLowerTriangle ? m <= i : m >= i;
          if (inside) sum += a(top + i, top + m) * x(top + m, n);
        });
      });
    }
    tile.each([&](int i, int n, Real& sum) { take(top + i, n, sum); });
  });
}

}  // namespace
}  // namespace jaxalloc
