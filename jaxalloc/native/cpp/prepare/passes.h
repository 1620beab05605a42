// Passes over one problem's candidates where they lie, a block at a time, with the lanes across
// candidates. The twin of methods/prepare/passes.py.
#pragma once

#include "algebra/dense.h"

namespace jaxalloc {
namespace {

constexpr int kBlock = 240;       // candidates; a whole number of tiles with every instruction set
constexpr int kLeastAspect = 16;  // a part has this many rows for each column, and more

// Some of the candidates in a caller's array.
struct List {
  const Real* factors = nullptr;
  const int* positions = nullptr;  // null for the first `count`
  int count = 0, r = 1, p = 0;
  int stride = 0;  // the columns as stored

  PORTABLE int position(int l) const { return positions ? positions[l] : l; }
  PORTABLE const Real* row(int l, int a) const {
    return factors + (ptrdiff_t{position(l)} * r + a) * stride;
  }
  PORTABLE double entries() const { return double(count) * r * p; }

  // The candidates at these places of the list.
  PORTABLE List at(const int* places, int length, Arena& arena) const {
    int* const chosen = arena.array<int>(length);
    for (int n = 0; n < length; ++n) chosen[n] = position(places[n]);
    return {factors, chosen, length, r, p, stride};
  }
};

// The stored entries for which `wanted(position)` holds, with their first p columns.
template <class Wanted>
PORTABLE List list_where(Arena& arena, const Information<Real>& stored, int64_t problem, int p,
                         Wanted wanted) {
  List list = {stored.factors[problem], nullptr, 0, stored.r, p, stored.p};
  while (list.count < stored.k && wanted(list.count)) ++list.count;
  int next = list.count;
  while (next < stored.k && !wanted(next)) ++next;
  if (next == stored.k) return list;
  int* const positions = arena.array<int>(stored.k);
  for (int l = 0; l < list.count; ++l) positions[l] = l;
  for (int l = next; l < stored.k; ++l) {
    if (wanted(l)) positions[list.count++] = l;
  }
  list.positions = positions;
  return list;
}

// The stored entries that are neither masked nor padding.
PORTABLE inline List present(Arena& arena, const Information<Real>& stored, int64_t problem,
                             int p) {
  const bool* const mask = stored.mask[problem];
  if (!mask) return {stored.factors[problem], nullptr, stored.k, stored.r, p, stored.p};
  return list_where(arena, stored, problem, p, [=](int l) { return mask[l]; });
}

// Row a of `count` candidates from `first` on, as the columns of `block`, padded with zeros.
STAGE inline void gather(const List& list, int first, int count, int a, Table block) {
  constexpr int kTogether = 8;
  const int p = list.p;
  int l = 0;
  for (; l + kTogether <= count; l += kTogether) {
    const Real* rows[kTogether];
    unrolled<kTogether>([&](int n) { rows[n] = list.row(first + l + n, a); });
    for (int j = 0; j < p; ++j) unrolled<kTogether>([&](int n) { block(j, l + n) = rows[n][j]; });
  }
  for (; l < round_up(count, kStrip); ++l) {
    for (int j = 0; j < p; ++j) block(j, l) = l < count ? list.row(first + l, a)[j] : 0;
  }
}

// A division of a list that depends on its size alone, so that no result depends on the threads.
struct Parts {
  int total, size, count;

  PORTABLE Parts(const List& list, int most) : total(list.count) {
    const int least = max(8 * kBlock, kLeastAspect * list.p / list.r);
    size = round_up(max(least, divide_up(total, most)), kBlock);
    count = divide_up(total, size);
  }
  PORTABLE int first(int part) const { return part * size; }
  PORTABLE int end(int part) const { return min(total, first(part) + size); }

  template <class Visit>
  PORTABLE void for_blocks(int part, Visit visit) const {
    for (int at = first(part); at < end(part); at += kBlock) {
      stop_if_interrupted();
      visit(at, min(kBlock, end(part) - at));
    }
  }
};
constexpr int kMostParts = 64;

PORTABLE inline Table new_block(Arena& arena, int rows, const List& list) {
  return arena.matrix(rows, min(list.count, kBlock));
}

// Gathering an entry takes as long as this many operations on whole registers.
constexpr int kGatherCost = 16;

// |F_l H|² for every candidate, given H of shape (p, s).
STAGE inline void find_sensitivities(Arena& arena, const List& list, Table dual, int s,
                                     Vector<Real> into) {
  const Parts parts(list, kMostParts);
  const Skip skip = is_upper_triangular(dual, list.p, s) ? Skip::kLowerOfA : Skip::kNothing;
  arena.share(parts.count, list.entries() * (s + kGatherCost), [&](int part, Arena& own) {
    const Table block = new_block(own, list.p, list), focused = new_block(own, s, list);
    parts.for_blocks(part, [&](int first, int count) {
      for (int j = 0; j * kStrip < count; ++j) chunks(into + first)[j] = Strip{};
      for (int a = 0; a < list.r; ++a) {
        gather(list, first, count, a, block);
        multiply(dual, block, {list.p, s, count}, focused, Result::kAssign, skip);
        add_column_squares(focused, s, count, into + first);
      }
    });
  });
}

// The factors times `transform`. Row a of candidate l becomes row a·spacing + l of `rows`.
STAGE inline void whiten_rows(Arena& arena, const List& list, Table transform, int spacing,
                              Table rows) {
  const Arena::Scope scope(arena);
  const Table block = new_block(arena, list.p, list);
  for (int first = 0; first < list.count; first += kBlock) {
    const int count = min(kBlock, list.count - first);
    for (int a = 0; a < list.r; ++a) {
      gather(list, first, count, a, block);
      multiply(block, transform, {list.p, count, list.p}, rows.at(a * spacing + first, 0));
    }
  }
}

// Adds Σ w_l T'F_l'F_l T to the upper triangle of `matrix`. Candidates without weight are skipped.
template <class Weight>
STAGE void add_information(Arena& arena, const List& list, Weight weight_of, Table transform,
                           Table matrix) {
  const Arena::Scope scope(arena);
  const int p = list.p;
  const Parts parts(list, kMostParts);
  const Skip skip = is_upper_triangular(transform, p, p) ? Skip::kLowerOfB : Skip::kNothing;
  // A million terms in float32 would lose more than the certificate allows for.
  const size_t square = size_t(p) * p;
  double* const sums = arena.array<double>(parts.count * square);
  arena.share(parts.count, list.entries() * (p + kGatherCost), [&](int part, Arena& own) {
    const Table block = new_block(own, p, list), term = own.matrix(p, p);
    const Table rows = own.matrix(min(list.count, kBlock), p);
    const Vector<Real> roots = own.vector(kBlock);
    int* const positions = own.array<int>(kBlock);
    List held = {list.factors, positions, 0, list.r, p, list.stride};
    for (int l = parts.first(part), end = parts.end(part); l < end; held.count = 0) {
      for (; l < end && held.count < kBlock; ++l) {
        const Real weight = weight_of(l);
        if (weight > 0) {
          roots[held.count] = weight;
          positions[held.count++] = list.position(l);
        }
      }
      stop_if_interrupted();
      const int strips = divide_up(held.count, kStrip);
      for (int n = 0; n < strips; ++n) chunks(roots)[n] = sqrt(chunks(roots)[n]);
      for (int a = 0; a < list.r && held.count > 0; ++a) {
        gather(held, 0, held.count, a, block);
        for (int j = 0; j < p; ++j) {
          for (int n = 0; n < strips; ++n) chunks(block[j])[n] *= chunks(roots)[n];
        }
        multiply(block, transform, {p, held.count, p}, rows, Result::kAssign, skip);
        multiply(rows, rows, {held.count, p, p}, term, Result::kAssign, Skip::kLowerResult);
        for (int i = 0; i < p; ++i) {
          for (int j = i; j < p; ++j) sums[part * square + i * p + j] += term(i, j);
        }
      }
    }
  });
  for (int i = 0; i < p; ++i) {
    for (int j = i; j < p; ++j) {
      double sum = matrix(i, j);
      for (int part = 0; part < parts.count; ++part) sum += sums[part * square + i * p + j];
      matrix(i, j) = sum;
    }
  }
}

// The weights in an array, for `add_information`.
struct Weights {
  View<Real> array;
  PORTABLE Real operator()(int l) const { return array[l]; }
};

}  // namespace
}  // namespace jaxalloc
