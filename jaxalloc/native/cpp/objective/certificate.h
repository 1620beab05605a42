// The equivalence theorem: how much better than a design the optimum can be. The twin of
// methods/objective/certificate.py.
#pragma once

#include "algebra/ranking.h"
#include "objective/members.h"
#include "prepare/scenarios.h"

namespace jaxalloc {
namespace {

constexpr Real kPressed = 0.99;  // a multiplier this near the penalty has given up its constraint

// What an objective over several scenarios, or with kinks, has in place of an Assessment.
template <class V>
struct Found {
  Matrix<V> dual;
  V score = {};
  V rounding = {};  // that of whitening too
  FlagsOf<V> trusted = {}, regular = {};

  PORTABLE V certificate(V gap) const {
    const V bound = (1 - rounding) / (1 + max(V{}, gap));
    return keep(trusted & (bound > 0), bound);
  }
};

// What a certificate says about an objective's kinks. Without any, `count` is 0.
template <class V>
struct Kinks {
  const int count, most_rows;
  const Vector<V> emphasis;  // on each rival, and then each floor's multiplier
  const Matrix<V> rows;      // (count, most_rows) the emphasis within each scenario
  V demand = {};             // what the floors take from the best response

  PORTABLE Kinks(Arena& arena, int count, int most_rows)
      : count(count),
        most_rows(most_rows),
        emphasis(arena.vector<V>(count)),
        rows(arena.matrix<V>(count, most_rows)) {}

  PORTABLE void take(FlagsOf<V> where, const Kinks& other) {
    for (int n = 0; n < count; ++n) {
      emphasis[n] = where ? other.emphasis[n] : emphasis[n];
      for (int j = 0; j < most_rows; ++j) rows(n, j) = where ? other.rows(n, j) : rows(n, j);
    }
    demand = where ? other.demand : demand;
  }
};

// The lengths of a Certified's arrays.
struct CertifiedSize {
  int k, p, s, m;
  int scenarios, most_rows;  // as in Kinks
};

// Weights, with a dual H that bounds the optimum's score by witness + log(1 + its gap).
template <class V>
struct Certified {
  const int k, p, s, m;
  const Vector<V> weights;
  const Vector<V> scores;  // of the scenarios, if the objective has kinks
  const Matrix<V> dual;
  const Vector<V> multipliers;  // (m) of the constraints; part of the dual
  Kinks<V> kinks;               // likewise
  V excess = {};         // the penalty for violating constraints and floors, which the gap includes
  V limits_excess = {};  // the constraints' part of it
  V rounding = {};       // the relative error that the bound allows for, if the objective has kinks
  V score = all<V>(kNaN), witness = {};
  V bound = all<V>(-1);
  V gap = all<V>(kInfinity);  // as the bound has it, before the allowance for rounding
  FlagsOf<V> landed = {};     // weights off the support are exactly on their bounds

  PORTABLE Certified(Arena& arena, CertifiedSize size)
      : k(size.k),
        p(size.p),
        s(size.s),
        m(size.m),
        weights(arena.vector<V>(k)),
        scores(arena.vector<V>(size.scenarios)),
        dual(arena.matrix<V>(p, s)),
        multipliers(arena.vector<V>(m)),
        kinks(arena, size.scenarios, size.most_rows) {}

  PORTABLE CertifiedSize size() const { return {k, p, s, m, kinks.count, kinks.most_rows}; }

  PORTABLE void take_dual(FlagsOf<V> where, const Certified& other) {
    for (int i = 0; i < p; ++i) {
      for (int j = 0; j < s; ++j) dual(i, j) = where ? other.dual(i, j) : dual(i, j);
    }
    for (int j = 0; j < m; ++j) multipliers[j] = where ? other.multipliers[j] : multipliers[j];
    kinks.take(where, other.kinks);
    witness = where ? other.witness : witness;
  }

  PORTABLE void take(FlagsOf<V> where, const Certified& other) {
    if (!any(where)) return;
    take_dual(where, other);
    for (int l = 0; l < k; ++l) weights[l] = where ? other.weights[l] : weights[l];
    for (int n = 0; n < kinks.count; ++n) scores[n] = where ? other.scores[n] : scores[n];
    limits_excess = where ? other.limits_excess : limits_excess;
    rounding = where ? other.rounding : rounding;
    score = where ? other.score : score;
    bound = where ? other.bound : bound;
    excess = where ? other.excess : excess;
    gap = where ? other.gap : gap;
    landed = where ? other.landed : landed;
  }
};

// The most that the spare weight can add to g·w. Under caps that is, by duality, the least of
// level · spare + Σ room · (g − level)₊, and the best level is one of the sensitivities.
template <class V>
STAGE V most_added(const Members<V>& problem, View<V> g, View<V> room, V spare) {
  V reach = all<V>(-kHuge);
  if (!problem.capped) {
    for (int l = 0; l < problem.k; ++l) reach = max(reach, room[l] > 0 ? g[l] : reach);
    return reach * spare;
  }
  Chunk<V> least = all<Chunk<V>>(kInfinity);
  for_tiles(0, problem.k / kSpan<V>, [&](int first, auto size) {
    const View<Chunk<V>> levels = chunks(g) + first;
    Chunk<V> sums[size.value];
    unrolled<size.value>([&](int n) { sums[n] = levels[n] * spare; });
    for (int l = 0; l < problem.k; ++l) {
      unrolled<size.value>([&](int n) { sums[n] += room[l] * max(g[l] - levels[n], Chunk<V>{}); });
    }
    // Padding adds the level 0, which must not show: a lone problem may have no padding.
    unrolled<size.value>(
        [&](int n) { least = chunks(problem.upper)[first + n] > 0 ? min(least, sums[n]) : least; });
  });
  if constexpr (kAlone<V>) {
    return -largest_of(-least);
  } else {
    return least;
  }
}

// The largest g·v over weights v within the bounds that sum to 1. `weights` is one such design.
STAGE inline double best_response(Arena& arena, const Prepared& problem, View<Real> g,
                                  View<Real> weights) {
  const Arena::Scope scope(arena);
  View<Real> lower = problem.lower, upper = problem.upper;
  const int count = problem.usable.count;
  double reach = 0, spare = 1;
  for (int l = 0; problem.floored && l < count; ++l) {
    reach += g[l] * lower[l];
    spare -= lower[l];
  }
  spare = max(spare, 0.0);
  Strip highest = all<Strip>(-kHuge), least_held = all<Strip>(kInfinity), unknown = {};
  for (int n = 0; n * kStrip < count; ++n) {
    const Strip own = chunks(g)[n];
    highest = max(highest, chunks(upper)[n] > 0 ? own : highest);
    unknown += 0 * own;
    if (problem.capped) {
      least_held = chunks(weights)[n] > chunks(lower)[n] ? min(least_held, own) : least_held;
    }
  }
  if (sum_of(unknown) != 0) return kInfinity;
  if (!problem.capped) return reach + spare * largest_of(highest);

  // Those that hold the spare weight now have room for it, so none below them is needed.
  const Real cut = min(-largest_of(-least_held), largest_of(highest));
  int contenders = 0;
  for (int l = 0; l < count; ++l) contenders += g[l] >= cut;
  Ranked* const items = arena.array<Ranked>(contenders);
  for (int l = 0, n = 0; l < count; ++l) {
    if (g[l] >= cut) items[n++] = {g[l], l};
  }
  const auto room = [=](int l) { return upper[l] - lower[l]; };
  const Poured poured(items, contenders, spare, room);
  for (int n = 0; n < poured.full; ++n) reach += double(items[n].merit) * room(items[n].place);
  return reach + poured.rest * (poured.full < contenders ? items[poured.full].merit : cut);
}

PORTABLE inline Certified<Real> from_lane(Arena& arena, const Certified<Lanes>& all, int lane) {
  Certified<Real> one(arena, all.size());
  for (int l = 0; l < all.k; ++l) one.weights[l] = all.weights[l][lane];
  for (int i = 0; i < all.p; ++i) {
    for (int j = 0; j < all.s; ++j) one.dual(i, j) = all.dual(i, j)[lane];
  }
  for (int j = 0; j < all.m; ++j) one.multipliers[j] = all.multipliers[j][lane];
  for (int n = 0; n < all.kinks.count; ++n) {  // there are no floors in lanes, and so no demand
    one.scores[n] = all.scores[n][lane];
    one.kinks.emphasis[n] = all.kinks.emphasis[n][lane];
    for (int j = 0; j < all.kinks.most_rows; ++j) one.kinks.rows(n, j) = all.kinks.rows(n, j)[lane];
  }
  one.score = all.score[lane];
  one.witness = all.witness[lane];
  one.bound = all.bound[lane];
  one.gap = all.gap[lane];
  one.excess = all.excess[lane];
  one.landed = all.landed[lane];
  return one;
}

}  // namespace
}  // namespace jaxalloc
