// The mean of a criterion over scenarios, with one scenario in each lane. The twin of
// methods/objective/combine.py.
#pragma once

#include "objective/members.h"
#include "prepare/scenarios.h"

namespace jaxalloc {
namespace {

class Average {
 public:
  // The mean's counterpart of an Assessment.
  struct Found {
    Table dual;
    Real score = 0, rounding = 0, whitening = 0;
    bool trusted = false, regular = false;

    PORTABLE Real certificate(Real gap) const {
      const Real bound = (1 - rounding - whitening) / (1 + max<Real>(0, gap));
      return trusted && bound > 0 ? bound : 0;
    }
  } found;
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
        weights_(arena.vector<Lanes>(whole_tiles(size))) {
    for (int first = 0, end = 0; first < scenarios.count; first = end) {
      const Prepared& like = scenarios[first];
      while (end < min(first + kLanes, scenarios.count) && scenarios[end].basis.p == like.basis.p)
        ++end;
      Members<Lanes> members(arena, size, like.usable.r, false, like.basis);
      Lanes shares = {};
      for (int n = first; n < end; ++n) {
        const Arena::Scope scope(arena);
        const Members<Real> one = restrict(arena, n);
        // Spare lanes repeat the last scenario, and have no share.
        for (int lane = n - first; lane < (n + 1 < end ? n - first + 1 : kLanes); ++lane) {
          put_model_in_lane(one, size, members, lane);
        }
        shares[n - first] = scenarios.shares[n];
      }
      groups_[count_++] = make<Group>(arena, members, first, end, shares);
    }
  }

  PORTABLE int dual_rows() const { return scenarios_.count * scenarios_.p; }
  PORTABLE int dual_columns() const { return scenarios_.s; }

  STAGE void assess(View<Real> weights) {
    for (int l = 0; l < size_; ++l) weights_[l] = all(weights[l]);
    each_group(2 * size_, [&](int, Group& group, Arena&) { group.assessor.assess(weights_); });
    blend_scores();
    for (int l = 0; l < size_; ++l) {
      Lanes sum = {};
      for (int n = 0; n < count_; ++n)
        sum += groups_[n]->emphasis * groups_[n]->assessor.sensitivities[l];
      sensitivities[l] = across(sum);
    }
    for (int n = 0; n < count_; ++n) write_dual(*groups_[n]);
  }

  // Σ ρ (H + q g g'), with H the Hessian of a scenario's −score, and q = 1 for a mean of variances.
  STAGE void curvature(Arena& arena, Table hessian) const {
    const Arena::Scope scope(arena);
    const int k = whole_tiles(size_);
    // An Assessor's Hessian for a trace is that of the variance, which already has q = 1.
    const Real outer = (scenarios_.rule == Rule::kMean) - !scenarios_[0].basis.determinant;
    const Matrix<Lanes> sums = arena.matrix<Lanes>(parts() * k, k);
    each_group(size_ * size_ / scenarios_.p, [&](int part, Group& group, Arena& own) {
      const Arena::Scope scratch(own);
      const Matrix<Lanes> term = own.matrix<Lanes>(k, k);
      const View<Lanes> g = group.assessor.sensitivities;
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
    const Lanes shares;
    Lanes emphasis = {};  // ρ: what each scenario's score counts for, at the last design

    PORTABLE Group(Arena& arena, const Members<Lanes>& given, int first, int end, Lanes shares)
        : members(given), assessor(arena, members), first(first), end(end), shares(shares) {}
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
      for (int n = part; n < count_; n += parts()) visit(part, *groups_[n], own);
    });
  }

  PORTABLE void blend_scores() {
    double sum = 0;
    Real least = kInfinity;
    found.trusted = true;
    found.regular = true;
    found.rounding = 0;
    found.whitening = 0;
    for (int n = 0; n < count_; ++n) {
      const Assessment<Lanes>& own = groups_[n]->assessor.found;
      found.trusted &= !any(!own.trusted);
      found.regular &= !any(!own.regular);
      for (int lane = 0; lane < kLanes; ++lane) least = min<Real>(least, own.score[lane]);
    }
    for (int n = 0; n < count_; ++n) {
      Group& group = *groups_[n];
      const Lanes score = group.assessor.found.score;
      group.emphasis =
          scenarios_.rule != Rule::kMean ? group.shares : group.shares * exp(least - score);
      sum += across(scenarios_.rule != Rule::kMean ? group.shares * score : group.emphasis);
    }
    found.score = scenarios_.rule != Rule::kMean ? sum : least - __builtin_log(sum);
    for (int n = 0; n < count_; ++n) {
      Group& group = *groups_[n];
      if ((scenarios_.rule == Rule::kMean)) group.emphasis /= Real(sum);
      found.rounding += across(group.emphasis * group.assessor.found.rounding);
      found.whitening += across(group.emphasis * group.members.basis.rounding);
    }
  }

  PORTABLE void write_dual(const Group& group) const {
    const Basis<Lanes>& basis = group.members.basis;
    const Lanes size = sqrt(group.emphasis);
    for (int i = 0; i < basis.p; ++i) {
      for (int j = 0; j < basis.s; ++j) {
        const Lanes entry = group.assessor.found.dual(i, j) * size;
        for (int n = group.first; n < group.end; ++n)
          found.dual(n * scenarios_.p + i, j) = entry[n - group.first];
      }
    }
  }

  Arena& arena_;
  const Scenarios& scenarios_;
  const int size_;
  Group** const groups_;
  int count_ = 0;
  const Vector<Lanes> weights_;
};

}  // namespace
}  // namespace jaxalloc
