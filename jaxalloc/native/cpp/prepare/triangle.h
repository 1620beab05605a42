// The R of a QR factorisation of many rows, in any units, without a copy of them.
#pragma once

#include "prepare/passes.h"

namespace jaxalloc {
namespace {

// Takes in one block of rows after another, by Householder reflections.
class Triangle {
 public:
  PORTABLE Triangle(Arena& arena, int p)
      : p_(p), upper_(arena.matrix(p, p)), units_(arena.vector(p)) {}

  // Adds the rows of the candidates from `first` to `end`, each times `factor`.
  STAGE void add(Arena& arena, const List& list, int first, int end, Real factor) {
    const Arena::Scope scope(arena);
    const Table block = new_block(arena, p_, list);
    for (; first < end; first += kBlock) {
      stop_if_interrupted();
      const int count = min(kBlock, end - first);
      for (int a = 0; a < list.r; ++a) {
        gather(list, first, count, a, block);
        rescale(block, count, factor);
        for (int j = 0; j < p_; ++j) reflect(block, count, j);
      }
    }
  }

  // R is scaled() · diag(units()). A row that was not finite leaves NaN in it.
  PORTABLE Table scaled() const { return upper_; }
  PORTABLE View<Real> units() const { return units_; }

 private:
  // Keeps each column's largest entry so far near 1, so that no square overflows.
  PORTABLE void rescale(Table block, int count, Real factor) {
    for (int j = 0; j < p_; ++j) {
      const Real unit = power_of_two(largest_size(block[j], count));
      if (unit > units_[j]) {
        for (int i = 0; i <= j && units_[j] > 0; ++i) upper_(i, j) *= units_[j] / unit;
        units_[j] = unit;
      }
      const Real shrink = 1 / units_[j];
      for (int n = 0; n * kStrip < count; ++n) {
        chunks(block[j])[n] = chunks(block[j])[n] * shrink * factor;
      }
    }
  }

  PORTABLE void reflect(Table block, int count, int j) {
    const View<Strip> x = chunks(block[j]);
    const int strips = divide_up(count, kStrip);
    const Real below = dot(block[j], block[j], count), above = upper_(j, j);
    if (below == 0) return;
    const Real length = sqrt(above * above + below);
    upper_(j, j) = length;
    const Real head = above + length, weight = 1 / (length * head);
    for_tiles(j + 1, p_, [&](int column, auto size) {
      Strip along[size.value] = {};
      Real shares[size.value];
      for (int n = 0; n < strips; ++n) {
        unrolled<size.value>([&](int c) { along[c] += x[n] * chunks(block[column + c])[n]; });
      }
      unrolled<size.value>([&](int c) {
        Real& entry = upper_(j, column + c);
        shares[c] = (head * entry + sum_of(along[c])) * weight;
        entry = shares[c] * head - entry;
      });
      for (int n = 0; n < strips; ++n) {
        const Strip pivot = x[n];
        unrolled<size.value>([&](int c) { chunks(block[column + c])[n] -= shares[c] * pivot; });
      }
    });
  }

  const int p_;
  const Table upper_;
  const Vector<Real> units_;
};

// The triangles of a list's parts, as a shorter list of rows with the same information.
PORTABLE inline List reduced(Arena& arena, const List& list, const Parts& parts, Real factor) {
  const int p = list.p;
  Real* const stacked = arena.array<Real>(size_t(parts.count) * p * p);
  const int batches = min(parts.count, kMostParts);
  arena.share(batches, list.entries() * (2 * p + kGatherCost), [&](int batch, Arena& own) {
    const auto start = [&](int of) { return int(int64_t{parts.count} * of / batches); };
    for (int part = start(batch); part < start(batch + 1); ++part) {
      const Arena::Scope scope(own);
      Triangle triangle(own, p);
      triangle.add(own, list, parts.first(part), parts.end(part), factor);
      for (int i = 0; i < p; ++i) {
        Real* const row = stacked + (size_t(part) * p + i) * p;
        for (int j = i; j < p; ++j) row[j] = triangle.scaled()(i, j) * triangle.units()[j];
      }
    }
  });
  return {stacked, nullptr, parts.count * p, 1, p, p};
}

// The triangle of all the rows of a list, each times `factor`. Long lists are reduced in a tree,
// since the rounding errors of a chain would grow past what the test of rank allows.
STAGE inline Triangle triangle_of(Arena& arena, List list, Real factor) {
  for (;; factor = 1) {
    const Parts parts(list, max(list.count, 1));
    if (parts.count <= 1) break;
    list = reduced(arena, list, parts, factor);
  }
  Triangle triangle(arena, list.p);
  triangle.add(arena, list, 0, list.count, factor);
  return triangle;
}

}  // namespace
}  // namespace jaxalloc
