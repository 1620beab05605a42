// The smooth criterion by which a walk ranks its moves. The twin of methods/runs/guide.py.
//
// A smooth objective is its own guide. One that takes the worst of its parts is full of plateaus,
// since a move seldom improves all the parts that tie, and it has no low-rank formulas.
#pragma once

#include "runs/scores.h"

namespace jaxalloc {
namespace {

constexpr int kWatched = 16;  // the scenarios of a worst case that take part in ranking the moves
constexpr Real kSmoothing = 0.5;      // the say that a sharp guide keeps when moves are judged
constexpr Real kLearningRate = 0.25;  // the share of the emphasis that each step renews
constexpr int kSquarings = 4;         // the new emphasis goes as the variances to the power 2⁴

enum class Guidance {
  // A worst case counts as an average. The determinant, which finds orthogonal designs soonest,
  // stands in for E and `Largest`; or the sum of the variances, if there are fewer than p.
  kBroad,
  // The variances are summed with emphasis on those that were lately the worst, and the objective
  // itself judges the best few moves.
  kSharp,
};

class Guide {
 public:
  const bool is_sharp;
  const int watched;  // how many scenarios rank the moves

  Guide(Arena& arena, const Scenarios& scenarios, Guidance guidance)
      : is_sharp(guidance == Guidance::kSharp),
        watched(scenarios.is_worst_case() ? min(scenarios.count, kWatched) : scenarios.count),
        arena_(arena),
        scenarios_(scenarios),
        bases_(arena.array<Basis<Real>>(scenarios.count)),
        emphasised_(arena.array<Table>(scenarios.count)),
        order_(arena.array<int>(scenarios.count)),
        standings_(arena.vector(scenarios.count)) {
    for (int s = 0; s < scenarios.count; ++s) {
      order_[s] = s;
      new (bases_ + s) Basis<Real>(scenarios[s].basis);
      if (bases_[s].has_kinks()) stand_in(s);
    }
  }

  const Basis<Real>& basis(int s) const { return bases_[s]; }
  // The scenarios, beginning with those that were most lately the worst.
  int scenario(int rank) const { return order_[rank]; }
  // A scenario's rough score, less the design's, at the last `follow`.
  Real lead(int s) const { return standings_[s] - standing_; }

  // Takes note of the design's worst parts, and returns its rough score. If that is below `needed`,
  // it may be overstated.
  Real follow(const Table* matrices, Real needed) {
    for (int s = 0; s < scenarios_.count; ++s) {
      if (is_sharp && scenarios_[s].basis.has_kinks()) {
        standings_[s] = learn(s, matrices[s]) + scenarios_.relative_shifts[s];
      } else {
        standings_[s] = standing_in(s, matrices[s], needed);
      }
    }
    standing_ = scenarios_.combined<Real>(standings_);
    if (scenarios_.is_worst_case()) {
      const auto is_worse = [&](int a, int b) { return standings_[a] < standings_[b]; };
      watch(std::min_element(order_, order_ + scenarios_.count, is_worse) - order_);
    }
    return standing_;
  }

  // One scenario's rough score, with its relative shift. If it takes the whole below `needed`, it
  // may be overstated.
  Real standing_in(int s, Table matrix, Real needed) const {
    const Real shift = scenarios_.relative_shifts[s];
    const bool decides = scenarios_.count == 1 || scenarios_.is_worst_case();
    const Real own_needed = decides ? needed - shift : -kInfinity;
    return rough_score(arena_, scenarios_[s].basis, matrix, own_needed) + shift;
  }

  // Puts the scenario of this rank first.
  void watch(int rank) { std::rotate(order_, order_ + rank, order_ + rank + 1); }

 private:
  void stand_in(int s) {
    const Basis<Real>& given = scenarios_[s].basis;
    Basis<Real>& basis = bases_[s];
    const int p = given.p;
    basis.s = given.dual_columns();
    if (!is_sharp && basis.s == p) {
      basis.family = Family::kDeterminant;
      basis.determinant = true;
      basis.full_rank = true;
      return;
    }
    basis.family = Family::kTrace;
    basis.target = arena_.matrix(p, basis.s);
    emphasised_[s] = arena_.matrix(p, p);
    const Arena::Scope scope(arena_);
    const Table rows = transposed(arena_, given.target, p, given.s);
    multiply(rows, rows, {given.s, p, p}, emphasised_[s]);
    scale(emphasised_[s], p, p, Real(1) / given.s);
    aim(s);
  }

  // Moves the emphasis towards the worst parts, and returns the scenario's rough score.
  Real learn(int s, Table matrix) {
    const Arena::Scope scope(arena_);
    const int p = bases_[s].p;
    const Variances variances(arena_, scenarios_[s].basis, matrix);
    if (!finite(variances.score())) return -kInfinity;
    const Table latest = variances.emphasised(kSquarings);
    scale(emphasised_[s], p, p, 1 - kLearningRate);
    for (int i = 0; i < p; ++i) add_multiple(kLearningRate, latest[i], p, emphasised_[s][i]);
    aim(s);
    return variances.score();
  }

  // Makes the target a root of KWK'.
  void aim(int s) {
    const Basis<Real>& basis = bases_[s];
    const Real noise = kEpsilon * trace(emphasised_[s], basis.p);
    const PivotedRoot root(arena_, emphasised_[s], basis.p, noise);
    transpose(root.rows, basis.s, basis.p, basis.target);
  }

  Arena& arena_;
  const Scenarios& scenarios_;
  Basis<Real>* const bases_;
  Table* const emphasised_;  // KWK' for each E or `Largest`, with W the emphasis on its parts
  int* const order_;
  Real* const standings_;  // the rough scores, with their relative shifts
  Real standing_ = 0;      // and the one that they combine to
};

}  // namespace
}  // namespace jaxalloc
