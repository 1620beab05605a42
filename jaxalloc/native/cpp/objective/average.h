// The scenarios whose criteria have no kinks, with one in each lane, and their mean. The twin of
// methods/objective/combine.py.
#pragma once

#include "objective/certificate.h"

namespace jaxalloc {
namespace {

// If the objective has kinks, `Cones` combines the scores instead, through `assess_each` and
// `blend`.
class Average {
 public:
  static constexpr bool kHasCones = false;

  Found<Real> found;
  const Vector<Real> sensitivities;

  // restrict(arena, n) gives scenario n's whitened problem on the `size` members.
  template <class Restrict>
  STAGE Average(Arena& arena, const Scenarios& scenarios, int size, Restrict restrict)
      : found{arena.matrix(scenarios.count * scenarios.p, scenarios.s)},
        sensitivities(arena.vector(round_up(size, kStrip))),
        arena_(arena),
        scenarios_(scenarios),
        size_(size),
        groups_(arena.array<Group*>(scenarios.count)),
        weights_(arena.vector<Lanes>(whole_tiles(size))),
        scores_(arena.vector(scenarios.count)),
        emphasis_(arena.vector(scenarios.count)) {
    for (int first = 0, end = 0; first < scenarios.count; first = end) {
      const Prepared& like = scenarios[first];
      const int last = first < scenarios.rivals ? scenarios.rivals : scenarios.count;
      while (end < min(first + kLanes, last) && scenarios[end].basis.is_like(like.basis)) ++end;
      if (like.basis.has_kinks()) continue;
      Members<Lanes> members(arena, size, like.usable.r, false, like.basis);
      for (int n = first; n < end; ++n) {
        const Arena::Scope scope(arena);
        const Members<Real> one = restrict(arena, n);
        // Spare lanes repeat the last scenario, and have no emphasis.
        for (int lane = n - first; lane < (n + 1 < end ? n - first + 1 : kLanes); ++lane) {
          put_model_in_lane(one, size, members, lane);
        }
      }
      groups_[count_++] = make<Group>(arena, members, first, end);
    }
  }

  PORTABLE int dual_rows() const { return scenarios_.count * scenarios_.p; }
  PORTABLE int dual_columns() const { return scenarios_.s; }

  STAGE void assess(View<Real> weights) {
    assess_each(weights, scores_);
    found.score = scenarios_.combined<Real>(scores_);
    for (int n = 0; n < scenarios_.count; ++n)
      emphasis_[n] = scenarios_.emphasis(n, scores_[n], found.score);
    blend(emphasis_, sensitivities, found.dual);
    found.rounding = 0;
    for (int n = 0; n < count_; ++n)
      found.rounding += across(groups_[n]->emphasis * groups_[n]->rounding());
  }

  // Writes the whitened score of each of its scenarios.
  STAGE void assess_each(View<Real> weights, Vector<Real> scores) {
    for (int l = 0; l < size_; ++l) weights_[l] = all(weights[l]);
    each_group(2 * size_, [&](int, Group& group, Arena&) { group.assessor.assess(weights_); });
    found.trusted = true;
    found.regular = true;
    for (int n = 0; n < count_; ++n) {
      const Group& group = *groups_[n];
      const Assessment<Lanes>& own = group.assessor.found;
      found.trusted &= !any(!own.trusted);
      found.regular &= !any(!own.regular);
      for (int at = group.first; at < group.end; ++at) scores[at] = own.score[at - group.first];
    }
  }

  PORTABLE Real largest_rounding() const {
    Real largest = 0;
    for (int n = 0; n < count_; ++n) {
      const Lanes own = groups_[n]->rounding();
      for (int lane = 0; lane < kLanes; ++lane) largest = max<Real>(largest, own[lane]);
    }
    return largest;
  }

  // Sets the sensitivities under this emphasis on the scenarios, and writes their duals.
  STAGE void blend(View<Real> emphasis, Vector<Real> blended, Table dual) {
    const Arena::Scope scope(arena_);
    const Vector<Lanes> sums = arena_.vector<Lanes>(size_);
    for (int n = 0; n < count_; ++n) {
      Group& group = *groups_[n];
      for (int at = group.first; at < group.end; ++at)
        group.emphasis[at - group.first] = emphasis[at];
      add_multiple<Lanes>(group.emphasis, group.assessor.sensitivities, size_, sums);
      write_dual(group, dual);
    }
    for (int l = 0; l < size_; ++l) blended[l] = across(sums[l]);
  }

  // Calls take(scenario, entry), where entry(l) is that scenario's sensitivity for member l.
  template <class Take>
  PORTABLE void each_gradient(Take take) const {
    for (int n = 0; n < count_; ++n) {
      const Group& group = *groups_[n];
      const View<Lanes> g = group.assessor.sensitivities;
      for (int at = group.first; at < group.end; ++at)
        take(at, [&](int l) -> Real { return l < size_ ? g[l][at - group.first] : 0; });
    }
  }

  // Σ ρ (H + q g g'), with H the Hessian of a scenario's −score, and q = 1 for a mean of variances.
  STAGE void curvature(Arena& arena, Table hessian) const {
    const Arena::Scope scope(arena);
    const int k = whole_tiles(size_);
    const Matrix<Lanes> sums = arena.matrix<Lanes>(parts() * k, k);
    each_group(size_ * size_ / scenarios_.p, [&](int part, Group& group, Arena& own) {
      const Arena::Scope scratch(own);
      const Matrix<Lanes> term = own.matrix<Lanes>(k, k);
      const View<Lanes> g = group.assessor.sensitivities;
      // An Assessor's Hessian for a trace is that of the variance, which already has q = 1.
      const bool is_mean = scenarios_.rule == Rule::kMean && group.first < scenarios_.rivals;
      const Real outer = int(is_mean) - int(!group.members.basis.determinant);
      group.assessor.curvature(own, term);
      for (int i = 0; i < size_; ++i) {
        for (int j = i; j < size_; ++j) {
          sums(part * k + i, j) += group.emphasis * (term(i, j) + outer * g[i] * g[j]);
        }
      }
    });
    for (int i = 0; i < size_; ++i) {
      for (int j = i; j < size_; ++j) {
        Lanes sum = {};
        for (int part = 0; part < parts(); ++part) sum += sums(part * k + i, j);
        hessian(i, j) = across(sum);
      }
    }
  }

 private:
  static constexpr int kMostParts = 4;
  static constexpr int kSlowness = 8;  // small matrices take this many times as long per operation

  struct Group {
    const Members<Lanes> members;
    Assessor<Lanes> assessor;
    const int first, end;  // of its scenarios
    Lanes emphasis = {};   // ρ: what each scenario's score counts for, at the last design

    PORTABLE Group(Arena& arena, const Members<Lanes>& given, int first, int end)
        : members(given), assessor(arena, members), first(first), end(end) {}

    PORTABLE Lanes rounding() const { return assessor.found.rounding + members.basis.rounding; }
  };

  PORTABLE static Real across(Lanes values) {
    Real sum = 0;
    for (int lane = 0; lane < kLanes; ++lane) sum += values[lane];
    return sum;
  }

  PORTABLE int parts() const { return min(count_, kMostParts); }

  // `cost` is about the operations for one scenario, over p².
  template <class Visit>
  PORTABLE void each_group(int cost, Visit visit) const {
    const double operations = double(scenarios_.count) * cost * scenarios_.p * scenarios_.p;
    arena_.share(parts(), kSlowness * operations, [&](int part, Arena& own) {
      // A part's groups lie side by side in memory, which lets the processor fetch them ahead.
      const int first = int64_t{count_} * part / parts();
      const int end = int64_t{count_} * (part + 1) / parts();
      for (int n = first; n < end; ++n) visit(part, *groups_[n], own);
    });
  }

  PORTABLE void write_dual(const Group& group, Table dual) const {
    const Basis<Lanes>& basis = group.members.basis;
    const Lanes size = sqrt(group.emphasis);
    for (int i = 0; i < basis.p; ++i) {
      for (int j = 0; j < basis.s; ++j) {
        const Lanes entry = group.assessor.found.dual(i, j) * size;
        for (int n = group.first; n < group.end; ++n)
          dual(n * scenarios_.p + i, j) = entry[n - group.first];
      }
    }
  }

  Arena& arena_;
  const Scenarios& scenarios_;
  const int size_;
  Group** const groups_;
  int count_ = 0;
  const Vector<Lanes> weights_;
  const Vector<Real> scores_, emphasis_;  // of the scenarios
};

}  // namespace
}  // namespace jaxalloc
