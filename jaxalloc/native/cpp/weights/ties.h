// Whether candidates that tie at the optimum can trade weight at no cost.
#pragma once

#include "prepare/scenarios.h"

namespace jaxalloc {
namespace {

constexpr Real kTradeNoise = 256;    // a pivot of a unit diagonal below this many ε may be zero
constexpr int kMostTiedRows = 1024;  // more rows are assumed to trade, as the test is dear

// Adds to `inner` the inner products of the matrices A_l H of the candidates in `list`.
PORTABLE inline void add_inner_products(Arena& arena, const Prepared& problem, const List& list,
                                        Table dual, Table inner) {
  const int p = problem.basis.p, s = problem.basis.dual_columns(), count = list.count,
            all = list.r * count;
  const Table rows = arena.matrix(all, p);
  whiten_rows(arena, list, problem.transform, count, rows);
  const Table plain = transposed(arena, rows, all, p);
  const Table focused = product(arena, dual, plain, {p, s, all});
  for (int a = 0; a < list.r; ++a) {
    const Arena::Scope each(arena);
    const Table first = product(arena, plain.at(0, a * count), plain, {p, count, all});
    const Table second = product(arena, focused.at(0, a * count), focused, {s, count, all});
    for (int l = 0; l < count; ++l) {
      for (int b = 0; b < all; b += count) {
        for (int m = 0; m < count; ++m) inner(l, m) += first(l, b + m) * second(l, b + m);
      }
    }
  }
}

// The criterion sees candidate l only through A_l H, for each scenario's dual H. So the optimum is
// unique unless those matrices are dependent, which their inner products show. A trade must also
// keep the total. Equal sensitivities imply that, but with constraints it is a further condition.
STAGE inline bool can_trade(Arena& arena, const Scenarios& scenarios, const int* places, int count,
                            Table dual, bool constrained) {
  const int p = scenarios.p, entries = min(p * scenarios.s, p * (p + 1) / 2);
  if (count > int64_t{scenarios.count} * entries + constrained) return true;
  if (scenarios[0].usable.r * count > kMostTiedRows) return true;
  const Arena::Scope scope(arena);
  const Table inner = arena.matrix(count, count);
  for (int n = 0; n < scenarios.count; ++n) {
    const Arena::Scope each(arena);
    const List list = scenarios[n].usable.at(places, count, arena);
    add_inner_products(arena, scenarios[n], list, dual.at(n * p, 0), inner);
  }
  for (int l = 0; constrained && l < count; ++l) {
    for (int m = 0; m < count; ++m) inner(l, m) += 1;  // the total's inner products
  }
  const Vector<Real> lengths = arena.vector(count);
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
