// The best move of one step of the tabu search, over the scenarios and under the constraints.
#pragma once

#include "algebra/elementary.h"
#include "runs/guide.h"
#include "runs/ledger.h"

namespace jaxalloc {
namespace {

// One run, moved between two members of the shortlist.
struct Move {
  int from = -1, to = -1;
  double worth = -kInfinity;  // the gain in the guide's score, less the cost
  double cost = 0;            // the change in the penalty
};

constexpr int kJudged = 8;  // the moves that a sharp guide puts forward

// The best few moves, in order.
struct BestMoves {
  const int wanted;
  Move moves[kJudged] = {};

  double worth_to_beat() const { return moves[wanted - 1].worth; }
  void admit(const Move& move) {
    int place = wanted - 1;
    for (; place > 0 && move.worth > moves[place - 1].worth; --place)
      moves[place] = moves[place - 1];
    moves[place] = move;
  }
};

// The first place from `j` on where a + b exceeds `needed`, or else `size`. Most places fail, so
// whole strips are passed over at once.
inline int first_above(const Real* a, const Real* b, int j, int size, Real needed) {
  while (j < size) {
    const int strip = j / kStrip;
    if (largest_of(max(chunks(a)[strip] + chunks(b)[strip], Strip{})) > needed) {
      for (; j < min((strip + 1) * kStrip, size); ++j) {
        if (a[j] + b[j] > needed) return j;
      }
    }
    j = (strip + 1) * kStrip;
  }
  return size;
}

// A view of a walk's state.
struct MoveChooser {
  Arena& arena;
  const Scenarios& scenarios;
  Guide& guide;
  const Shortlist* list;
  const Table* matrices;  // the information in each scenario
  Real* row;              // scratch
  Ledger& ledger;
  const Real* barred;       // minus infinity for the members that are full, else 0
  const int* banned_until;  // for each candidate, the step from which it may gain a run again
  int step;
  double penalty;  // what a unit of violation costs, in score

  MoveScorer scorer(int s) const { return {arena, guide.basis(s), matrices[s]}; }

  // Calls take(n, first, ratios) for scenario s and its scorer, as `MoveScorer::exchanges` does.
  template <class Take>
  void gains(int s, const MoveScorer& now, const int* leaving, int count, Take take) const {
    const Basis<Real>& basis = guide.basis(s);
    if (list->r == 1) return now.exchanges(arena, *list, s, leaving, count, take);
    for (int n = 0; n < count; ++n) {
      const Arena::Scope own(arena);
      const Table less = arena.matrix(basis.p, basis.p);
      copy(matrices[s], basis.p, basis.p, less);
      if (leaving[n] >= 0) list->add(s, leaving[n], -1, basis.p, row, less);
      const MoveScorer without(arena, basis, less);
      const Real factor = __builtin_exp(basis.degree() * (without.found.score - now.found.score));
      without.additions(arena, *list, s, factor,
                        [&](int first, const Real* ratios) { take(n, first, ratios); });
    }
  }

  Move best_move(const int* leaving, int count, double violation) {
    const BestMoves ranked = best_ranked(leaving, count, violation);
    return guide.is_sharp ? best_judged(ranked) : ranked.moves[0];
  }

  // By the guide alone.
  BestMoves best_ranked(const int* leaving, int count, double violation) {
    BestMoves best = {guide.is_sharp ? kJudged : 1};
    Real needed = 0;
    if (scenarios.count == 1) {
      const Real degree = guide.basis(0).degree();
      gains(0, scorer(0), leaving, count, [&](int n, int first, const Real* ratios) {
        consider(leaving[n], first, ratios, degree, violation, needed, best);
      });
    } else {
      const Table total =
          scenarios.is_worst_case() ? worst_ratios(leaving, count) : blended_ratios(leaving, count);
      for (int n = 0; n < count; ++n) {
        for (int first = 0; first < list->size; first += kBlock)
          consider(leaving[n], first, total[n] + first, 1, violation, needed, best);
      }
    }
    return best;
  }

  // By the objective itself. The guide keeps a say, which decides on a plateau.
  Move best_judged(const BestMoves& ranked) {
    Move best = ranked.moves[0];
    double highest = -kInfinity;
    for (int n = 0; n < ranked.wanted && ranked.moves[n].to >= 0; ++n) {
      const Move& move = ranked.moves[n];
      const double bonus = kSmoothing * (move.worth + move.cost) - move.cost;
      const Real score = score_after(move, (highest - bonus) / (1 - kSmoothing));
      const double worth = (1 - kSmoothing) * score + bonus;
      if (!(worth > highest)) continue;
      highest = worth;
      best = move;
    }
    return best;
  }

  // The rough score. A worst case gives up at the first scenario that is below `needed`.
  Real score_after(const Move& move, double needed) {
    const Arena::Scope scope(arena);
    Real* const scores = arena.vector(scenarios.count);
    const Table moved = arena.matrix(scenarios.p, scenarios.p);
    int worst = 0;
    for (int rank = 0; rank < scenarios.count; ++rank) {
      const int s = guide.scenario(rank), p = scenarios[s].basis.p;
      copy(matrices[s], p, p, moved);
      list->add(s, move.to, 1, p, row, moved);
      list->add(s, move.from, -1, p, row, moved);
      scores[s] = guide.standing_in(s, moved, needed);
      if (!scenarios.is_worst_case()) continue;
      if (scores[s] < scores[guide.scenario(worst)]) worst = rank;
      if (scores[s] <= needed) break;
    }
    if (!scenarios.is_worst_case()) return scenarios.combined<Real>(scores);
    guide.watch(worst);
    return scores[guide.scenario(0)];
  }

  // Calls take(n, strip, changes) with what the moves of leaving[n] do to the score of scenario s.
  template <class Take>
  void score_changes(int s, const MoveScorer& now, const int* leaving, int count, Take take) const {
    const Real per_degree = 1 / Real(guide.basis(s).degree());
    Strip changes[kBlock / kStrip];
    gains(s, now, leaving, count, [&](int n, int first, const Real* ratios) {
      // In two short loops the processor overlaps more strips than in one long one.
      const int strips = divide_up(min(kBlock, list->size - first), kStrip);
      for (int j = 0; j < strips; ++j)
        changes[j] = rough_log(max(chunks(ratios)[j], all<Strip>(kTiny))) * per_degree;
      for (int j = 0; j < strips; ++j) take(n, first / kStrip + j, changes[j]);
    });
  }

  // As `blended_ratios`, for a worst case: the mean over the watched scenarios, which a sharp guide
  // mixes with their least.
  Table worst_ratios(const int* leaving, int count) const {
    const Table total = arena.matrix(count, list->size), least = arena.matrix(count, list->size);
    for (int rank = 0; rank < guide.watched; ++rank) {
      const int s = guide.scenario(rank);
      const Real lead = guide.lead(s);
      const Arena::Scope scope(arena);
      score_changes(s, scorer(s), leaving, count, [&](int n, int strip, Strip change) {
        Strip& lowest = chunks(least[n])[strip];
        lowest = rank == 0 ? lead + change : min(lowest, lead + change);
        chunks(total[n])[strip] += change;
      });
    }
    const Real smoothing = guide.is_sharp ? kSmoothing : 1;
    for (int n = 0; n < count; ++n) {
      for (int strip = 0; strip * kStrip < list->size; ++strip) {
        Strip& entry = chunks(total[n])[strip];
        const Strip mean = entry / Real(guide.watched);
        entry = rough_exp(smoothing * mean + (1 - smoothing) * chunks(least[n])[strip]);
      }
    }
    return total;
  }

  // The efficiency of each move's design against the present one, over all the scenarios.
  Table blended_ratios(const int* leaving, int count) const {
    const Table total = arena.matrix(count, list->size);
    const bool logarithmic = scenarios.rule != Rule::kMean;
    double sum = 0;
    for (int s = 0; s < scenarios.count; ++s) {
      const Arena::Scope scope(arena);
      const MoveScorer now = scorer(s);
      const Real share = scenarios.shares[s] * (logarithmic ? 1 : __builtin_exp(-now.found.score));
      sum += share;
      score_changes(s, now, leaving, count, [&](int n, int strip, Strip change) {
        chunks(total[n])[strip] += share * (logarithmic ? change : rough_exp(-change));
      });
    }
    for (int n = 0; n < count; ++n) {
      for (int strip = 0; strip * kStrip < list->size; ++strip) {
        Strip& entry = chunks(total[n])[strip];
        entry = logarithmic ? rough_exp(entry) : Real(sum) / entry;
      }
    }
    return total;
  }

  // Only a ratio above `needed` can be among the best, whatever it does for the constraints.
  void consider(int from, int first, const Real* ratios, Real degree, double violation,
                Real& needed, BestMoves& best) {
    const int size = min(kBlock, list->size - first);
    Strip highest = {};
    for (int j = 0; j * kStrip < size; ++j)
      highest = max(chunks(ratios)[j] + chunks(barred + first)[j], highest);
    if (!(largest_of(highest) > needed)) return;
    const int source = from < 0 ? -1 : list->places[from];
    const double freed = from < 0 ? 0 : ledger.change(source, -1);
    if (from >= 0) ledger.enter(source, -1);
    const auto next = [&](int j) { return first_above(ratios, barred + first, j, size, needed); };
    for (int j = next(0); j < size; j = next(j + 1)) {
      const int l = list->places[first + j];
      if (l == source || step < banned_until[l]) continue;
      const double cost = penalty * (freed + ledger.change(l, 1));
      if ((ratios[j] - 1) / degree - cost <= best.worth_to_beat()) continue;  // as log x <= x − 1
      const double worth = __builtin_log(ratios[j]) / degree - cost;
      if (!(worth > best.worth_to_beat())) continue;
      best.admit({from, first + j, worth, cost});
      needed = __builtin_exp(degree * (best.worth_to_beat() - penalty * violation));
    }
    if (from >= 0) ledger.enter(source, 1);
  }
};

}  // namespace
}  // namespace jaxalloc
