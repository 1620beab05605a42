// The least multipliers of an optimum that has many. The twin of methods/weights/multipliers.py,
// which explains the method.
#pragma once

#include <algorithm>

#include "prepare/passes.h"

namespace jaxalloc {
namespace {

constexpr double kDependentPower = 0.7;  // of ε: a shorter part of a unit vector is rounding

// The span of the conditions that the multipliers must keep, as orthonormal rows.
class Span {
 public:
  Span(Arena& arena, int length) : length_(length), rows_(arena.matrix(length, length)) {}

  bool is_everything() const { return rank_ == length_; }

  // Takes the part that lies in the span out of `vector`.
  void remove_from(Real* vector) const {
    project_out(rows_, rank_, length_, vector);
    project_out(rows_, rank_, length_, vector);  // removes the rounding of the first pass
  }

  // Returns the new row.
  const Real* add(const Real* vector) {
    Real* const row = rows_[rank_];
    std::copy_n(vector, length_, row);
    remove_from(row);
    normalise(row, length_);
    ++rank_;
    return row;
  }

 private:
  const int length_;
  const Table rows_;
  int rank_ = 0;
};

// The multipliers of the binding constraints, and last that of the total.
class MultiplierSearch {
 public:
  MultiplierSearch(Arena& arena, const LeastMultipliers<Real>& call, int64_t index)
      : arena_(arena),
        call_(call),
        index_(index),
        k_(call.problems.candidates.k),
        equal_(call.problems.constraints.equal[index]),
        binding_(arena.array<int>(call.problems.constraints.m)),
        count_(list_binding()),
        sides_(arena.array<int>(k_)),
        scales_(arena.vector(count_)),
        point_(arena.vector(count_ + 1)),
        span_(arena, count_ + 1) {}

  void run() {
    std::copy_n(call_.given[index_], call_.problems.constraints.m, call_.least[index_]);
    sort_candidates();
    if (count_ == 0) return;
    scale_rows();
    span_free_candidates();
    if (span_.is_everything()) return;
    list_conditions();
    const Real* const inequalities = sum_of_conditions(0, sign_count_);
    descend(inequalities, false);
    if (sign_count_ < count_) descend(sum_of_conditions(sign_count_, condition_count_), false);
    descend(point_, true);
    report();
  }

 private:
  enum Side { kAtUpper = -1, kPinned = 0, kAtLower = 1, kFree = 2 };

  int list_binding() {
    int count = 0;
    for (int j = 0; j < call_.problems.constraints.m; ++j) {
      if (equal_[j] || call_.given[index_][j] > 0) binding_[count++] = j;
    }
    return count;
  }

  Real entry(int n, int l) const {
    return call_.problems.constraints.rows[index_][int64_t{binding_[n]} * k_ + l];
  }

  void sort_candidates() {
    const Problems<Real>& problems = call_.problems;
    const bool* const mask = problems.candidates.mask[index_];
    for (int l = 0; l < k_; ++l) {
      if (mask && !mask[l]) continue;
      const Real weight = problems.init[index_][l];
      const bool can_fall = weight > (problems.lower.data ? problems.lower[index_][l] : 0);
      const bool can_rise = weight < (problems.upper.data ? problems.upper[index_][l] : kInfinity);
      sides_[l] = can_fall && can_rise ? kFree : int(can_rise) - int(can_fall);
      call_.free[index_][l] = sides_[l] == kFree;
      free_count_ += sides_[l] == kFree;
    }
  }

  void scale_rows() {
    for (int n = 0; n < count_; ++n) {
      for (int l = 0; l < k_; ++l) {
        if (sides_[l] == kFree) scales_[n] = max(scales_[n], abs(entry(n, l)));
      }
      scales_[n] = nonzero(scales_[n]);
      point_[n] = call_.given[index_][binding_[n]] * scales_[n];
    }
  }

  // Writes a candidate's column as a unit vector, and returns the length that it had.
  Real write_column(int l, Real* column) const {
    for (int n = 0; n < count_; ++n) column[n] = entry(n, l) / scales_[n];
    column[count_] = 1;
    return normalise(column, count_ + 1);
  }

  // Gram and Schmidt's method, with the longest remainder first.
  void span_free_candidates() {
    const Arena::Scope scope(arena_);
    const int length = count_ + 1;
    const Table columns = arena_.matrix(free_count_, length);
    for (int l = 0, n = 0; l < k_; ++l) {
      if (sides_[l] == kFree) write_column(l, columns[n++]);
    }
    while (!span_.is_everything()) {
      stop_if_interrupted();
      int longest = -1;
      Real most = noise_ * noise_;
      for (int n = 0; n < free_count_; ++n) {
        const Real square = dot(columns[n], columns[n], length);
        if (!(square > most)) continue;
        longest = n;
        most = square;
      }
      if (longest < 0) return;
      const Real* const added = span_.add(columns[longest]);
      for (int n = 0; n < free_count_; ++n) {
        add_multiple(-dot(added, columns[n], length), added, length, columns[n]);
      }
    }
  }

  // The sensitivities, less what the multipliers charge.
  const Real* reduced_sensitivities() const {
    const Problems<Real>& problems = call_.problems;
    const int p = problems.candidates.p, s = call_.dual_columns;
    Real* const reduced = arena_.vector(k_);
    for (int scenario = 0; scenario < max(problems.scenarios, 1); ++scenario) {
      const Arena::Scope scope(arena_);
      const List list = present(arena_, problems.scenario(scenario).candidates, index_, p);
      const Real* const dual = call_.dual[index_] + int64_t{scenario} * p * s;
      Real* const own = arena_.vector(list.count);
      find_sensitivities(arena_, list, table_of(arena_, dual, p, s, s), s, own);
      for (int n = 0; n < list.count; ++n) reduced[list.position(n)] += own[n];
    }
    for (int n = 0; n < count_; ++n) {
      for (int l = 0; l < k_; ++l) reduced[l] -= call_.given[index_][binding_[n]] * entry(n, l);
    }
    return reduced;
  }

  // A multiplier for the total that goes with the constraints' given multipliers.
  Real level_of(const Real* reduced) const {
    double sum = 0;
    Real floor = -kInfinity, ceiling = kInfinity;
    for (int l = 0; l < k_; ++l) {
      if (sides_[l] == kFree) sum += reduced[l];
      if (sides_[l] == kAtLower) floor = max(floor, reduced[l]);
      if (sides_[l] == kAtUpper) ceiling = min(ceiling, reduced[l]);
    }
    if (free_count_ > 0) return sum / free_count_;
    if (finite(floor) && finite(ceiling)) return (floor + ceiling) / 2;
    if (finite(floor)) return floor;
    return finite(ceiling) ? ceiling : 0;
  }

  // First the signs of the inequalities' multipliers, then the candidates that are on a bound.
  void list_conditions() {
    conditions_ = arena_.matrix(count_ + k_, count_ + 1);
    slacks_ = arena_.vector(count_ + k_);
    owners_ = arena_.array<int>(count_ + k_);
    for (int n = 0; n < count_; ++n) {
      if (equal_[binding_[n]]) continue;
      conditions_(sign_count_, n) = 1;
      slacks_[sign_count_] = point_[n];
      owners_[sign_count_++] = n;
    }
    condition_count_ = sign_count_;
    const Real* const reduced = reduced_sensitivities();
    const Real level = level_of(reduced);
    for (int l = 0; l < k_; ++l) {
      if (sides_[l] != kAtLower && sides_[l] != kAtUpper) continue;
      const Real length = write_column(l, conditions_[condition_count_]);
      scale(conditions_[condition_count_], count_ + 1, Real(sides_[l]));
      slacks_[condition_count_] = max(sides_[l] * (level - reduced[l]) / length, Real{0});
      owners_[condition_count_++] = l;
    }
  }

  const Real* sum_of_conditions(int first, int end) const {
    Real* const sum = arena_.vector(count_ + 1);
    for (int c = first; c < end; ++c) add_multiple(Real{1}, conditions_[c], count_ + 1, sum);
    return sum;
  }

  // Moves against `gradient`, and keeps each condition that it meets on the way. With `to_zero`,
  // the gradient is the point itself, and it stops where that is shortest.
  void descend(const Real* gradient, bool to_zero) {
    const int length = count_ + 1;
    Real* const direction = arena_.vector(length);
    Real* const rates = arena_.vector(condition_count_);
    while (!span_.is_everything()) {
      stop_if_interrupted();
      for (int n = 0; n < length; ++n) direction[n] = -gradient[n];
      const Real size = normalise(direction, length);
      span_.remove_from(direction);
      const Real share = normalise(direction, length);
      if (!(share > noise_)) return;
      Real step = to_zero ? share * size : kInfinity;
      int met = -1;
      for (int c = 0; c < condition_count_; ++c) {
        rates[c] = dot(conditions_[c], direction, length);
        if (!(rates[c] < -noise_ && slacks_[c] / -rates[c] < step)) continue;
        step = slacks_[c] / -rates[c];
        met = c;
      }
      if (!finite(step)) return;
      add_multiple(step, direction, length, point_);
      point_[count_] = 0;  // the total's multiplier is in the slacks, and has no part in the length
      for (int c = 0; c < condition_count_; ++c) {
        slacks_[c] = max(slacks_[c] + step * rates[c], Real{0});
      }
      if (met < 0) return;
      span_.add(conditions_[met]);
      if (met >= sign_count_) call_.free[index_][owners_[met]] = true;
      kept_[kept_count_++] = met;
    }
  }

  void report() const {
    for (int n = 0; n < kept_count_; ++n) {
      if (kept_[n] < sign_count_) point_[owners_[kept_[n]]] = 0;
    }
    for (int n = 0; n < count_; ++n) {
      const Real multiplier = point_[n] / scales_[n];
      call_.least[index_][binding_[n]] =
          equal_[binding_[n]] ? multiplier : max(multiplier, Real{0});
    }
  }

  Arena& arena_;
  const LeastMultipliers<Real>& call_;
  const int64_t index_;
  const int k_;
  const bool* const equal_;
  int* const binding_;
  const int count_;  // of the binding constraints
  int* const sides_;
  Real* const scales_;
  Real* const point_;  // the multipliers, times the scales
  Span span_;
  const Real noise_ = __builtin_pow(kEpsilon, kDependentPower);
  int free_count_ = 0;
  // Each condition is slack + column · change >= 0. Its owner is a constraint or a candidate.
  Table conditions_ = {};
  Real* slacks_ = nullptr;
  int* owners_ = nullptr;
  int sign_count_ = 0;
  int condition_count_ = 0;
  int* const kept_ = arena_.array<int>(count_ + 1);  // the conditions that were met
  int kept_count_ = 0;
};

inline void least_multipliers(const LeastMultipliers<Real>& call, int64_t index, Arena& arena) {
  MultiplierSearch(arena, call, index).run();
}

}  // namespace
}  // namespace jaxalloc
