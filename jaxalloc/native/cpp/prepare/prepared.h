// Check one problem's values and whiten it. A bad value becomes a fault code, never an error.
// The twin of methods/prepare/prepared.py.
#pragma once

#include "prepare/rank.h"

namespace jaxalloc {
namespace {

constexpr Real kSumNoise = 16;  // bounds whose sum misses 1 by at most this many ε meet it

// The problem's own number of parameters; 0 if that makes no sense.
PORTABLE inline int own_parameters(const Problems<Real>& problems, int64_t index) {
  const int stored = problems.candidates.p;
  const int own = problems.parameters.data ? *problems.parameters[index] : stored;
  return own >= 1 && own <= stored ? own : 0;
}

// That of the type which the problem's numbers were rounded to. It decides rank and feasibility.
PORTABLE inline Real epsilon_of(const Problems<Real>& problems) {
  return problems.was_float ? FLT_EPSILON : kEpsilon;
}

// The prior plus the mean information of `chosen`.
PORTABLE inline Mean mean_of(Arena& arena, const Problems<Real>& problems, int64_t index,
                             List chosen) {
  const List prior = present(arena, problems.prior, index, chosen.p);
  return {chosen, prior, problems.candidates.squared, problems.prior.squared, epsilon_of(problems)};
}

PORTABLE inline bool is_finite(const List& list) {
  bool found = true;
  for (int l = 0; l < list.count; ++l) {
    for (int a = 0; a < list.r; ++a) {
      for (int j = 0; j < list.p; ++j) found &= finite(list.row(l, a)[j]);
    }
  }
  return found;
}

// One problem, ready for a method. Its arrays have an entry for each usable candidate.
class Prepared {
 public:
  // With kJudge the basis also spans the candidates that `init` uses though the bounds exclude
  // them, and it is found even if the problem is infeasible or singular.
  enum Purpose { kSolve, kJudge };

  const int64_t index;
  List listed;                          // the candidates that are neither masked nor padding
  List usable;                          // the candidates that can have weight
  Vector<Real> lower = {}, upper = {};  // infinite for no cap
  Vector<Real> init = {};               // sums to 1, with the unusable candidates' weights
  const bool floored, capped;           // whether lower bounds were given, and upper ones
  const Real tol;
  const int max_iter;
  Basis<Real> basis;
  Table transform = {};  // (p, p) whitened factors are F · transform
  Table factor = {};     // (p, p) the transform's inverse, transposed; only for kJudge
  double offset = 0;     // what whitening and the normalisation took out of the log value
  bool estimable = false;
  Status fault = kInvalidInput;

  STAGE Prepared(Arena& arena, const Problems<Real>& problems, int64_t index, Purpose purpose)
      : index(index),
        listed(present(arena, problems.candidates, index, own_parameters(problems, index))),
        floored(problems.lower.data),
        capped(problems.upper.data),
        tol(*problems.tol[index]),
        max_iter(*problems.max_iter[index]),
        basis(arena, listed.p, problems.aim.columns ? problems.aim.columns : listed.p,
              problems.aim.family, problems.aim.kind == TargetKind::kAll),
        problems_(problems) {
    if (listed.count == 0 || listed.p == 0 || !(tol >= 0) || max_iter < 0) return;
    if (!read_bounds(arena, purpose) || !read_init(arena)) return;
    if (usable.count < listed.count && !is_finite(listed)) return;
    if (!whiten(arena, purpose)) return;
    fault = !feasible_ ? kInfeasible : estimable ? kNoFault : kSingular;
  }

  PORTABLE bool bounded() const { return floored || capped; }

  // The criterion's value as users know it, from a score in whitened coordinates.
  PORTABLE Real value(Real score) const {
    return basis.determinant ? basis.degree() * score + offset : __builtin_exp(offset - score);
  }

  // What to add to a whitened score, to have it in the caller's units.
  PORTABLE double shift() const { return basis.determinant ? offset / basis.s : -offset; }

  // transform · dual: the same dual, for the factors as they are stored.
  PORTABLE Table unwhitened(Arena& arena, Table dual, int columns) const {
    const int p = basis.p;
    return product(arena, transposed(arena, transform, p, p), dual, {p, p, columns});
  }

  // The sensitivities of the candidates in `list`, under a whitened dual with s columns.
  PORTABLE void sensitivities(Arena& arena, const List& list, Table dual, int s,
                              Vector<Real> into) const {
    find_sensitivities(arena, list, unwhitened(arena, dual, s), s, into);
  }

 private:
  // False if a bound is invalid.
  PORTABLE bool read_bounds(Arena& arena, Purpose purpose) {
    const Real *const lows = problems_.lower[index], *const highs = problems_.upper[index];
    const auto low = [=](int at) { return lows ? lows[at] : 0; };
    const auto high = [=](int at) { return highs ? highs[at] : kInfinity; };
    bool valid = true, used_up = false;
    usable = listed;
    if (lows || highs) {
      double least = 0, most = 0;
      for (int l = 0; l < listed.count; ++l) {
        const int at = listed.position(l);
        valid &= low(at) >= 0 && high(at) == high(at);
        feasible_ &= low(at) <= high(at);
        least += low(at);
        most += high(at);
      }
      const double slack = kSumNoise * epsilon_of(problems_);
      feasible_ &= least <= 1 + slack && most >= 1 - slack;
      used_up = least >= 1 - slack;
      const bool* const mask = problems_.candidates.mask[index];
      const Real* const weights = purpose == kJudge ? problems_.init[index] : nullptr;
      usable = list_where(arena, problems_.candidates, index, listed.p, [=](int at) {
        const bool allowed = (used_up ? low(at) : high(at)) > 0;
        return (!mask || mask[at]) && (allowed || (weights && weights[at] > 0));
      });
    }
    lower = arena.vector(usable.count);
    upper = arena.vector(usable.count);
    for (int l = 0; l < usable.count; ++l) {
      lower[l] = low(usable.position(l));
      upper[l] = used_up ? lower[l] : high(usable.position(l));
    }
    return valid;
  }

  PORTABLE bool read_init(Arena& arena) {
    const Real* const given = problems_.init[index];
    if (!given) return true;
    Real largest = 0;
    for (int l = 0; l < listed.count; ++l) {
      const Real weight = given[listed.position(l)];
      if (!(weight >= 0 && finite(weight))) return false;
      largest = max(largest, weight);
    }
    const Real shrink = 1 / power_of_two(largest);
    double total = 0;
    for (int l = 0; l < listed.count; ++l) total += given[listed.position(l)] * shrink;
    init = arena.vector(usable.count);
    for (int l = 0; l < usable.count; ++l) init[l] = given[usable.position(l)] * shrink / total;
    return largest > 0;
  }

  // False if a value is invalid.
  PORTABLE bool whiten(Arena& arena, Purpose purpose) {
    const int p = basis.p;
    const Mean mean = mean_of(arena, problems_, index, usable);
    Spectrum spectrum(arena, mean);
    if (!spectrum.finite) return false;
    if (basis.full_rank && spectrum.plainly_singular()) return true;
    spectrum.resolve(arena);
    transform = spectrum.transform(arena);
    if (purpose == kJudge) factor = spectrum.factor(arena);
    for (int i = 0; i < p; ++i) basis.real[i] = spectrum.kept(i);
    basis.rank = spectrum.rank;
    basis.rounding = whitening_error(mean, spectrum, transform);
    if (mean.prior.count > 0) {
      add_information(arena, mean.prior, [](int) { return Real{1}; }, transform, basis.prior);
    }
    estimable = spectrum.rank == p;
    if (basis.is_d()) {
      offset = estimable ? spectrum.log_determinant() : 0;
      return true;
    }
    return carry_target(arena, mean, spectrum);
  }

  STAGE bool carry_target(Arena& arena, const Mean& mean, const Spectrum& spectrum) {
    const Arena::Scope scope(arena);
    const int p = basis.p, s = basis.s;
    const int rows = problems_.aim.columns ? problems_.candidates.p : p;
    const Table target = read_target(arena, mean, spectrum);
    if (!basis.full_rank) {
      bool valid = true, empty = true, on_padding = false;
      for (int i = 0; i < rows; ++i) {
        for (int j = 0; j < s; ++j) {
          valid &= finite(target(i, j));
          empty &= target(i, j) == 0;
          on_padding |= i >= p && target(i, j) != 0;
        }
      }
      if (!valid || empty) return false;
      estimable = !on_padding && Dependence(arena, mean, spectrum).spares(target, s);
    }
    multiply(transform, target, {p, p, s}, basis.target);
    offset = normalise_target(arena, basis);
    if (estimable && !finite(offset)) return false;
    if (problems_.aim.kind ==
        TargetKind::kMatrix) {  // finding K from KK' put ε · diagonal into KK'
      const double shrink = __builtin_exp(-offset / 2);
      const auto size = [&](int i) -> Real { return normalise(target[i], s) * shrink; };
      basis.rounding += kEpsilon * magnified(transform, p, size);
    }
    return true;
  }

  // K. If the caller gave it, it has a row for each padded parameter too.
  PORTABLE Table read_target(Arena& arena, const Mean& mean, const Spectrum& spectrum) const {
    if (problems_.aim.columns > 0) {
      return table_of(arena, problems_.target[index], problems_.candidates.p, basis.s, problems_.s);
    }
    if (problems_.aim.kind == TargetKind::kAll) return identity(arena, basis.p);
    if (mean.prior.count == 0 && usable.count == listed.count) return spectrum.factor(arena);
    // A direction that the candidates barely see still counts, if the prior makes it estimable.
    Spectrum own(arena, {listed, List{}, mean.squared, false, mean.epsilon});
    const bool whole = spectrum.rank == basis.p;
    if (!whole) own.resolve(arena);
    return own.factor(arena, whole);
  }

  const Problems<Real> problems_;
  bool feasible_ = true;
};

}  // namespace
}  // namespace jaxalloc
