// Whether candidates that tie at the optimum can trade weight at no cost.
#pragma once

#include "prepare/prepared.h"

namespace jaxalloc {
namespace {

constexpr Real kTradeNoise = 256;    // a pivot of a unit diagonal below this many ε may be zero
constexpr int kMostTiedRows = 1024;  // more rows are assumed to trade, as the test is dear

// The criterion sees candidate l only through A_l H, for the dual H. So the optimum is unique
// unless those matrices are dependent, which their inner products show.
STAGE inline bool can_trade(Arena& arena, const Prepared& problem, const int* places, int count,
                            Table dual) {
  const int p = problem.basis.p, s = problem.basis.s, r = problem.usable.r, all = r * count;
  if (count > min(p * s, p * (p + 1) / 2) || all > kMostTiedRows) return true;
  const Arena::Scope scope(arena);
  const Table rows = arena.matrix(all, p), inner = arena.matrix(count, count);
  whiten_rows(arena, problem.usable.at(places, count, arena), problem.transform, count, rows);
  const Table plain = transposed(arena, rows, all, p);
  const Table focused = product(arena, dual, plain, {p, s, all});
  const Vector<Real> lengths = arena.vector(count);
  for (int a = 0; a < r; ++a) {
    const Arena::Scope each(arena);
    const Table first = product(arena, plain.at(0, a * count), plain, {p, count, all});
    const Table second = product(arena, focused.at(0, a * count), focused, {s, count, all});
    for (int l = 0; l < count; ++l) {
      for (int b = 0; b < all; b += count) {
        for (int m = 0; m < count; ++m) inner(l, m) += first(l, b + m) * second(l, b + m);
      }
    }
  }
  for (int l = 0; l < count; ++l) lengths[l] = 1 / sqrt(nonzero(inner(l, l)));
  for (int l = 0; l < count; ++l) {
    for (int m = 0; m < count; ++m) inner(l, m) *= lengths[l] * lengths[m];
  }
  cholesky(inner, count, arena);
  for (int l = 0; l < count; ++l) {
    if (!(inner(l, l) * inner(l, l) * kTradeNoise * kEpsilon < 1)) return true;
  }
  return false;
}

}  // namespace
}  // namespace jaxalloc
