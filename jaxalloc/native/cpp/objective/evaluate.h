// Judge a given design, or the candidates' columns, without solving. The twin of
// methods/objective/evaluate.py.
#pragma once

#include "objective/certificate.h"

namespace jaxalloc {
namespace {

constexpr Real kBoundSlack = 1.0 / 8;  // typed weights may pass their bounds by this times √ε
constexpr int kMostReweightings = 300;

// The whitened information of a problem's `init`, whole.
inline Table information_at_init(Arena& arena, const Prepared& problem) {
  const int p = problem.basis.p;
  const Table matrix = arena.matrix(p, p);
  copy(problem.basis.prior, p, p, matrix);
  add_information(arena, problem.usable, Weights{problem.init}, problem.transform, matrix);
  symmetrise(matrix, p);
  return matrix;
}

// Adding to a dual anything in the null space of M leaves the bound true. Lawson's reweighted least
// squares looks for the addition that keeps the largest of the sensitivities g low. It overwrites
// `matrix`, and updates `dual` and g.
inline void sharpen(Arena& arena, const Prepared& problem, Table matrix, Table dual, Real* g) {
  const int p = problem.basis.p, s = min(problem.basis.s, p), count = problem.usable.count;
  const Real noise = kNullEigenvalue * kEpsilon * trace(matrix, p);
  const Singular eigen = singular_values(arena, matrix, p, p);
  for (int i = 0; i < p; ++i) scale(eigen.vectors[i], p, Real(eigen.values[i] <= noise));
  const Table null_rows = eigen.vectors, null = transposed(arena, null_rows, p, p);
  if (squared_norm(null, p, p) == 0) return;

  Real *const emphasis = arena.vector(count), *const latest = arena.vector(count);
  const auto unused = [&](int l) { return problem.upper[l] > 0 && problem.init[l] == 0; };
  Real level = 0, best = 0, total = 0;
  for (int l = 0; l < count; ++l) {
    Real& highest = unused(l) ? best : level;
    highest = max(highest, g[l]);
    emphasis[l] = unused(l);
    total += emphasis[l];
  }
  const Table first = arena.matrix(p, s);
  copy(dual, p, s, first);
  for (int round = 0; round < kMostReweightings && best > level; ++round) {
    const Arena::Scope scope(arena);
    const Table weighted = arena.matrix(p, p), tried = arena.matrix(p, s);
    const auto share = [=](int l) { return emphasis[l] / nonzero(total); };
    add_information(arena, problem.usable, share, problem.transform, weighted);
    symmetrise(weighted, p);
    const Table seen = product(arena, weighted, null, {p, p, p});
    const Table system = product(arena, seen, null, {p, p, p});
    const Table shift = product(arena, first, seen, {p, s, p});
    for (int i = 0; i < p; ++i) system(i, i) += sqrt(kEpsilon) * sqrt(sqrt(kEpsilon));
    cholesky(system, p, arena);
    for (int j = 0; j < s; ++j) cholesky_solve<1>(system, p, shift.at(j, 0));
    copy(first, p, s, tried);
    multiply(null_rows, transposed(arena, shift, s, p), {p, p, s}, tried, Result::kSubtract);
    problem.sensitivities(arena, problem.usable, tried, s, latest);

    Real largest = 0, check = 0;
    for (int l = 0; l < count; ++l) {
      largest = max(largest, keep(unused(l), latest[l]));
      check += latest[l];
    }
    if (!finite(check)) return;
    const Real shrink = 1 / (nonzero(largest) * nonzero(total));
    total = 0;
    for (int l = 0; l < count; ++l) {
      emphasis[l] *= latest[l] * shrink;
      total += emphasis[l];
    }
    if (largest >= best) continue;
    best = largest;
    copy(tried, p, s, dual);
    for (int l = 0; l < count; ++l) g[l] = latest[l];
  }
}

inline void evaluate(const Evaluate<Real>& call, int64_t index, Arena& arena) {
  const Prepared problem(arena, call.problems, index, Prepared::kJudge);
  const Basis<Real>& basis = problem.basis;
  const auto give_up = [&](Real value, Real bound) {
    *call.value[index] = value;
    *call.bound[index] = bound;
    for (int l = 0; l < call.problems.candidates.k; ++l) call.sensitivities[index][l] = kNaN;
  };
  const Real worst = basis.determinant ? -kInfinity : kInfinity;
  if (problem.fault == kInvalidInput) return give_up(kNaN, kNaN);
  if (!problem.estimable) return give_up(worst, 0);
  const Table matrix = information_at_init(arena, problem);
  Assessment<Real> found(arena, basis);
  copy(matrix, basis.p, basis.p, found.root);
  found.assess();
  if (!found.trusted) return give_up(worst, 0);

  const int s = min(basis.s, basis.p);  // `Largest` may have very many rows
  const Table dual = s < basis.s ? arena.matrix(s, s) : found.dual;
  if (s < basis.s) compress(found.dual, basis.p, basis.s, dual);
  Real* const g = arena.vector(problem.listed.count);  // the sensitivities
  problem.sensitivities(arena, problem.usable, dual, s, g);
  if (!basis.full_rank && !found.regular) sharpen(arena, problem, matrix, dual, g);
  bool within = problem.fault != kInfeasible;
  double gap = best_response(arena, problem, g, problem.init);
  for (int l = 0; l < problem.usable.count; ++l) {
    const Real weight = problem.init[l], slack = kBoundSlack * sqrt(kEpsilon) * weight;
    within &= weight + slack >= problem.lower[l] && weight - slack <= problem.upper[l];
    gap -= double(g[l]) * weight;
  }
  *call.value[index] = problem.value(found.score);
  *call.bound[index] = within ? found.certificate(gap) : 0;
  if (problem.usable.count < problem.listed.count) {
    problem.sensitivities(arena, problem.listed, dual, s, g);
  }
  for (int l = 0; l < problem.listed.count; ++l) {
    call.sensitivities[index][problem.listed.position(l)] = g[l];
  }
}

inline void dependent_columns(const DependentColumns<Real>& call, int64_t index, Arena& arena) {
  const Problems<Real>& problems = call.problems;
  const List listed = present(arena, problems.candidates, index, own_parameters(problems, index));
  const Mean mean = mean_of(arena, problems, index, listed);
  Spectrum spectrum(arena, mean);
  if (!spectrum.finite) return;
  spectrum.resolve(arena);
  const Dependence dependence(arena, mean, spectrum);
  for (int j = 0; j < listed.p; ++j)
    call.columns[index][j] = dependence.proven && dependence.columns[j];
}

}  // namespace
}  // namespace jaxalloc
