// The best move of one step of the tabu search, over the scenarios and under the constraints.
#pragma once

#include "runs/ledger.h"
#include "runs/moves.h"

namespace jaxalloc {
namespace {

// Between two members of the shortlist.
struct Move {
  int from = -1, to = -1;
  double worth = -kInfinity;
};

// A view of a walk's state.
struct Chooser {
  Arena& arena_;
  const Scenarios& scenarios_;
  const Shortlist* list_;
  const Table* matrices_;  // the information in each scenario
  Real* row_;              // scratch
  Ledger& ledger_;
  const Real* barred_;       // minus infinity for the members that are full, else 0
  const int* banned_until_;  // for each candidate, the step from which it may gain a run again
  int step_;
  double price_;  // of a unit of violation, in score

  // Calls take(n, first, ratios) for scenario s, as `Outlook::exchanges` does.
  template <class Take>
  void gains(int s, const int* leaving, int count, Take take) const {
    const Arena::Scope scope(arena_);
    const Basis<Real>& basis = scenarios_[s].basis;
    const Outlook now(arena_, basis, matrices_[s]);
    if (list_->r == 1) {
      now.exchanges(arena_, *list_, s, leaving, count, take);
      return;
    }
    for (int n = 0; n < count; ++n) {
      const Arena::Scope own(arena_);
      const Table less = arena_.matrix(basis.p, basis.p);
      copy(matrices_[s], basis.p, basis.p, less);
      if (leaving[n] >= 0) list_->add(s, leaving[n], -1, basis.p, row_, less);
      const Outlook without(arena_, basis, less);
      const Real factor = __builtin_exp(basis.degree() * (without.found.score - now.found.score));
      without.additions(arena_, *list_, s, factor,
                        [&](int first, const Real* ratios) { take(n, first, ratios); });
    }
  }

  Move best_move(const int* leaving, int count, double violation) {
    Move best;
    if (scenarios_.count == 1) {
      const Real degree = scenarios_[0].basis.degree();
      Real needed = 0;
      gains(0, leaving, count, [&](int n, int first, const Real* ratios) {
        consider(leaving[n], first, ratios, degree, violation, needed, best);
      });
      return best;
    }
    const Table total = blended_ratios(leaving, count);
    Real needed = 0;
    for (int n = 0; n < count; ++n) {
      for (int first = 0; first < list_->size; first += kBlock)
        consider(leaving[n], first, total[n] + first, 1, violation, needed, best);
    }
    return best;
  }

  // The efficiency of each move's design against the present one, over all the scenarios.
  Table blended_ratios(const int* leaving, int count) const {
    const Table total = arena_.matrix(count, list_->size);
    const bool logarithmic = scenarios_.logarithmic;
    double sum = 0;
    for (int s = 0; s < scenarios_.count; ++s) {
      const Basis<Real>& basis = scenarios_[s].basis;
      const Arena::Scope scope(arena_);
      const Real share =
          scenarios_.shares[s] *
          (logarithmic ? 1 : __builtin_exp(-Outlook(arena_, basis, matrices_[s]).found.score));
      sum += share;
      gains(s, leaving, count, [&](int n, int first, const Real* ratios) {
        for (int j = 0; j < min(kBlock, list_->size - first); ++j) {
          const Real change = __builtin_log(max(ratios[j], kTiny)) / basis.degree();
          total(n, first + j) += share * (logarithmic ? change : __builtin_exp(-change));
        }
      });
    }
    for (int n = 0; n < count; ++n) {
      for (int j = 0; j < list_->size; ++j)
        total(n, j) = logarithmic ? __builtin_exp(total(n, j)) : sum / total(n, j);
    }
    return total;
  }

  // Only a ratio above `needed` can beat the best move, whatever it does for the constraints.
  void consider(int from, int first, const Real* ratios, Real degree, double violation,
                Real& needed, Move& best) {
    const int size = min(kBlock, list_->size - first);
    Strip highest = {};
    for (int j = 0; j * kStrip < size; ++j)
      highest = max(chunks(ratios)[j] + chunks(barred_ + first)[j], highest);
    if (!(largest_of(highest) > needed)) return;
    const int source = from < 0 ? -1 : list_->places[from];
    const double freed = from < 0 ? 0 : ledger_.change(source, -1);
    if (from >= 0) ledger_.enter(source, -1);
    for (int j = 0; j < size; ++j) {
      const int l = list_->places[first + j];
      if (!(ratios[j] + barred_[first + j] > needed) || l == source || step_ < banned_until_[l])
        continue;
      const double cost = price_ * (freed + ledger_.change(l, 1));
      if ((ratios[j] - 1) / degree - cost <= best.worth) continue;  // that bounds the logarithm
      const double worth = __builtin_log(ratios[j]) / degree - cost;
      if (!(worth > best.worth)) continue;
      best = {from, first + j, worth};
      needed = __builtin_exp(degree * (worth - price_ * violation));
    }
    if (from >= 0) ledger_.enter(source, 1);
  }
};

}  // namespace
}  // namespace jaxalloc
