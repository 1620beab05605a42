// The best move of one step of the tabu search, over the scenarios and under the constraints.
#pragma once

#include "runs/ledger.h"
#include "runs/moves.h"

namespace jaxalloc {
namespace {

// One run, moved between two members of the shortlist.
struct Move {
  int from = -1, to = -1;
  double worth = -kInfinity;
};

// A view of a walk's state.
struct MoveChooser {
  Arena& arena;
  const Scenarios& scenarios;
  const Shortlist* list;
  const Table* matrices;  // the information in each scenario
  Real* row;              // scratch
  Ledger& ledger;
  const Real* barred;       // minus infinity for the members that are full, else 0
  const int* banned_until;  // for each candidate, the step from which it may gain a run again
  int step;
  double penalty;  // what a unit of violation costs, in score

  // Calls take(n, first, ratios) for scenario s, as `MoveScorer::exchanges` does.
  template <class Take>
  void gains(int s, const int* leaving, int count, Take take) const {
    const Arena::Scope scope(arena);
    const Basis<Real>& basis = scenarios[s].basis;
    const MoveScorer now(arena, basis, matrices[s]);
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
    Move best;
    Real needed = 0;
    if (scenarios.count == 1) {
      const Real degree = scenarios[0].basis.degree();
      gains(0, leaving, count, [&](int n, int first, const Real* ratios) {
        consider(leaving[n], first, ratios, degree, violation, needed, best);
      });
      return best;
    }
    const Table total = blended_ratios(leaving, count);
    for (int n = 0; n < count; ++n) {
      for (int first = 0; first < list->size; first += kBlock)
        consider(leaving[n], first, total[n] + first, 1, violation, needed, best);
    }
    return best;
  }

  // The efficiency of each move's design against the present one, over all the scenarios.
  Table blended_ratios(const int* leaving, int count) const {
    const Table total = arena.matrix(count, list->size);
    const bool logarithmic = scenarios.rule != Rule::kMean;
    double sum = 0;
    for (int s = 0; s < scenarios.count; ++s) {
      const Basis<Real>& basis = scenarios[s].basis;
      const Arena::Scope scope(arena);
      const Real share =
          scenarios.shares[s] *
          (logarithmic ? 1 : __builtin_exp(-MoveScorer(arena, basis, matrices[s]).found.score));
      sum += share;
      gains(s, leaving, count, [&](int n, int first, const Real* ratios) {
        for (int j = 0; j < min(kBlock, list->size - first); ++j) {
          const Real change = __builtin_log(max(ratios[j], kTiny)) / basis.degree();
          total(n, first + j) += share * (logarithmic ? change : __builtin_exp(-change));
        }
      });
    }
    for (int n = 0; n < count; ++n) {
      for (int j = 0; j < list->size; ++j)
        total(n, j) = logarithmic ? __builtin_exp(total(n, j)) : sum / total(n, j);
    }
    return total;
  }

  // Only a ratio above `needed` can beat the best move, whatever it does for the constraints.
  void consider(int from, int first, const Real* ratios, Real degree, double violation,
                Real& needed, Move& best) {
    const int size = min(kBlock, list->size - first);
    Strip highest = {};
    for (int j = 0; j * kStrip < size; ++j)
      highest = max(chunks(ratios)[j] + chunks(barred + first)[j], highest);
    if (!(largest_of(highest) > needed)) return;
    const int source = from < 0 ? -1 : list->places[from];
    const double freed = from < 0 ? 0 : ledger.change(source, -1);
    if (from >= 0) ledger.enter(source, -1);
    for (int j = 0; j < size; ++j) {
      const int l = list->places[first + j];
      if (!(ratios[j] + barred[first + j] > needed) || l == source || step < banned_until[l])
        continue;
      const double cost = penalty * (freed + ledger.change(l, 1));
      if ((ratios[j] - 1) / degree - cost <= best.worth) continue;  // as log x <= x − 1
      const double worth = __builtin_log(ratios[j]) / degree - cost;
      if (!(worth > best.worth)) continue;
      best = {from, first + j, worth};
      needed = __builtin_exp(degree * (worth - penalty * violation));
    }
    if (from >= 0) ledger.enter(source, 1);
  }
};

}  // namespace
}  // namespace jaxalloc
