// An objective with kinks, and its part in a Newton step. The twin of methods/objective/cones.py,
// which explains the inner and the outer cones.
//
// In lanes there is one scenario, under E or `Largest`, and so only one inner cone.
#pragma once

#include "objective/average.h"
#include "objective/certificate.h"
#include "objective/worst_direction.h"
#include "objective/worst_row.h"

namespace jaxalloc {
namespace {

template <class V>
class Cones {
 public:
  static constexpr bool kHasCones = true;

  // `assess` sets these, but for the dual.
  Found<V> found;
  const Vector<V> scores;  // of the scenarios, with their relative shifts
  V excess = {};           // the penalty for the floors that are broken
  // `seat` sets these, and the dual.
  const Vector<V> sensitivities;
  Kinks<V> kinks;
  V witness = {};       // the score that goes with the dual
  V floors_worth = {};  // the sum of their multipliers
  V merit = {};         // the objective in terms of the levels, less the penalty
  V barrier = {};
  V order = {};  // the number of products

  // model(n) gives scenario n's whitened problem on the members, which have at most `most_rows` of
  // `Largest`. `smooth` has the scenarios without kinks of their own; it is null in lanes.
  template <class Model>
  STAGE Cones(Arena& arena, const Scenarios& scenarios, const Members<V>& members, int most_rows,
              Average* smooth, Model model)
      : found{arena.matrix<V>(scenarios.count * scenarios.p, scenarios.s)},
        scores(arena.vector<V>(scenarios.count)),
        sensitivities(arena.vector<V>(members.k)),
        kinks(arena, scenarios.count, most_rows),
        arena_(arena),
        scenarios_(scenarios),
        smooth_(smooth),
        k_(members.k),
        penalty_(members.constraints.floors_penalty),
        levels_(arena.vector<V>(scenarios.count)),
        inner_(arena.array<Inner>(scenarios.count)) {
    for (int n = 0; n < scenarios.count; ++n) {
      const Family family = scenarios[n].basis.family;
      if (family == Family::kLargestVariance) {
        inner_[inner_count_++] = {n, make<WorstRow<V>>(arena, model(n)), nullptr};
      } else if (family == Family::kLeastEigenvalue) {
        inner_[inner_count_++] = {n, nullptr, make<WorstDirection<V>>(arena, model(n))};
      }
    }
    const auto add_outer = [&](int first, int count, int zeros, V worth) {
      Orthant<V>* const cone = make<Orthant<V>>(arena, count + zeros, all<V>(count + zeros), k_);
      outer_[outer_count_++] = {first, count, worth, cone};
    };
    if (scenarios.is_worst_case()) add_outer(0, scenarios.rivals, 0, all<V>(1));
    if (scenarios.floors() > 0) add_outer(scenarios.rivals, scenarios.floors(), 1, penalty_);
    each_cone([&](const Cone<V>& cone) { order += cone.order; });
  }

  PORTABLE int dual_rows() const { return scenarios_.count * scenarios_.p; }
  PORTABLE int dual_columns() const { return scenarios_.s; }

  STAGE void assess(View<V> weights) {
    found.trusted = all<V>(1) > 0;
    found.rounding = V{};
    if constexpr (kAlone<V>) {
      smooth_->assess_each(weights, scores);
      found.trusted = smooth_->found.trusted;
      found.rounding = smooth_->largest_rounding();
    }
    each_inner([&](int n, auto& cone) {
      cone.assess(arena_, weights);
      scores[n] = cone.score;
      found.trusted &= cone.trusted;
      found.rounding = max(found.rounding, cone.rounding);
    });
    for (int n = 0; n < scenarios_.count; ++n) scores[n] += scenarios_.relative_shifts[n];
    found.score = scenarios_.combined<V>(scores);
    found.trusted &= finite(found.score);
    excess = penalty_ * scenarios_.shortfall<V>(scores);
  }

  // Makes the cones' point fit the design that was assessed, and finds the certificate it gives.
  // The first point has its levels about `depth` below their scores.
  STAGE void seat(bool first, V depth) {
    for (int n = 0; n < scenarios_.count; ++n) levels_[n] = scores[n];
    barrier = V{};
    each_inner([&](int n, auto& cone) {
      cone.seat(arena_, first, depth);
      levels_[n] = cone.level() + scenarios_.relative_shifts[n];
      barrier += cone.barrier();
    });
    merit = scenarios_.is_worst_case() ? V{} : scenarios_.combined<V>(levels_);
    for (int n = 0; n < scenarios_.rivals; ++n)
      kinks.emphasis[n] = scenarios_.emphasis<V>(n, levels_[n], merit);
    each_outer([&](const Outer& outer) { seat_outer(outer, first, depth); });
    // A scenario without a share has no pull on the weights, but its cone needs an interior.
    each_inner([&](int n, auto& cone) { cone.weigh(nonzero<V>(kinks.emphasis[n])); });
    blend();
  }

  // Whether the floors cost less to break than to meet.
  PORTABLE FlagsOf<V> is_given_up() const { return floors_worth > kPressed * penalty_; }

  STAGE V products() const {
    V sum = {};
    each_cone([&](const Cone<V>& cone) { sum += cone.products(); });
    return sum;
  }

  STAGE V products_after(Both<V> length) const {
    V sum = {};
    each_cone([&](const Cone<V>& cone) { sum += cone.products_after(length); });
    return sum;
  }

  // Sets the upper triangle of `hessian`, and what pulls on the weights: `gradient` if the targets
  // are zero, and `centring` for each unit of them.
  PORTABLE void eliminate(Matrix<V> hessian, Vector<V> gradient, Vector<V> centring) {
    for (int l = 0; l < k_; ++l) {
      gradient[l] = V{};
      centring[l] = V{};
      for (int j = 0; j * kSpan<V> < k_; ++j) chunks(hessian[l])[j] = Chunk<V>{};
    }
    // A score pulls by itself unless it lies above an outer level, which then pulls for it.
    const auto take_gradient = [&](int n, auto entry) {
      const Outer* const outer = outer_of(n);
      for (int l = 0; l < k_ && outer; ++l) outer->cone->gradients(n - outer->first, l) = entry(l);
      for (int l = 0; l < k_ && !outer; ++l) gradient[l] += kinks.emphasis[n] * entry(l);
    };
    if constexpr (kAlone<V>) {
      smooth_->curvature(arena_, hessian);
      smooth_->each_gradient(take_gradient);
    }
    each_inner([&](int n, auto& cone) {
      cone.eliminate(arena_, hessian, centring);
      take_gradient(n, [&](int l) -> V { return cone.gradient[l]; });
      if (const Outer* const outer = outer_of(n)) {
        outer->cone->compliances[n - outer->first] = cone.compliance;
        outer->cone->unit_loads[n - outer->first] = cone.unit_load;
      }
    });
    each_outer([&](const Outer& outer) {
      outer.cone->eliminate(arena_, hessian, centring);
      add_multiple<V>(outer.worth, outer.cone->gradient, k_, gradient);
    });
  }

  // Finds the levels' change along a course. Returns the slope of the merit plus the target times
  // the barrier, less what the gradient accounts for.
  STAGE V follow(const Course<V>& course) {
    V climb = {};
    const auto account = [&](const Cone<V>& cone, V worth) {
      climb += worth * (cone.rise - dot<V>(cone.gradient, course.moves, k_));
      climb += course.target * cone.barrier_slope;
    };
    each_outer([&](const Outer& outer) {
      outer.cone->follow(course, outer.worth);
      account(*outer.cone, outer.worth);
    });
    each_inner([&](int n, auto& cone) {
      const Outer* const outer = outer_of(n);
      const V own = kinks.emphasis[n];
      cone.follow(course, outer ? outer->cone->dual_after_step(n - outer->first) : nonzero(own));
      account(cone, outer ? V{} : own);
    });
    return climb;
  }

  // The inverses of the longest steps along a course that stay inside.
  STAGE Both<V> shrinkage(const Course<V>& course) {
    follow(course);
    Both<V> most = {};
    const auto include = [&](Both<V> own) {
      most.primal = max(most.primal, own.primal);
      most.dual = max(most.dual, own.dual);
    };
    each_outer([&](const Outer& outer) { include(outer.cone->shrinkage(arena_, course)); });
    each_inner([&](int, auto& cone) { include(cone.shrinkage(arena_, course)); });
    return most;
  }

  // Takes the last course for the predictor, and adds its second-order push to `correction`.
  STAGE void correct(Vector<V> correction) {
    each_inner([&](int n, auto& cone) {
      cone.correct(arena_, correction);
      if (const Outer* const outer = outer_of(n))
        outer->cone->extra_loads[n - outer->first] = cone.extra_load;
    });
    each_outer([&](const Outer& outer) { outer.cone->correct(correction); });
  }

  STAGE void move(Both<V> length, FlagsOf<V> overshot) {
    each_cone([&](Cone<V>& cone) { cone.move(length, overshot); });
  }

 private:
  struct Inner {
    int scenario;
    WorstRow<V>* row;  // one of these two is null
    WorstDirection<V>* direction;
  };
  struct Outer {
    int first, count;  // of its scenarios; the floors' cone also has a last score of zero
    V worth;
    Orthant<V>* cone;
  };

  // Calls visit(scenario, cone).
  template <class Visit>
  PORTABLE void each_inner(Visit visit) const {
    for (const Inner* inner = inner_; inner < inner_ + inner_count_; ++inner) {
      if (inner->row) {
        visit(inner->scenario, *inner->row);
      } else {
        visit(inner->scenario, *inner->direction);
      }
    }
  }

  template <class Visit>
  PORTABLE void each_outer(Visit visit) const {
    for (int n = 0; kAlone<V> && n < outer_count_; ++n) visit(outer_[n]);
  }

  template <class Visit>
  PORTABLE void each_cone(Visit visit) const {
    each_inner([&](int, Cone<V>& cone) { visit(cone); });
    each_outer([&](const Outer& outer) { visit(*outer.cone); });
  }

  // Null if the scenario lies above no outer level.
  PORTABLE const Outer* outer_of(int scenario) const {
    if (scenario >= scenarios_.rivals) return &outer_[outer_count_ - 1];
    return scenarios_.is_worst_case() ? &outer_[0] : nullptr;
  }

  PORTABLE void seat_outer(const Outer& outer, bool first, V depth) {
    Orthant<V>& cone = *outer.cone;
    for (int j = 0; j < outer.count; ++j) cone.scores[j] = levels_[outer.first + j];
    // The floors' products then add up to about 1, and the penalty that they pay.
    const bool of_floors = outer.first > 0;
    if (first) cone.start(of_floors ? depth * (1 / outer.worth - cone.least_score()) : depth);
    cone.seat();
    cone.weigh(outer.worth);
    for (int j = 0; j < outer.count; ++j) kinks.emphasis[outer.first + j] = cone.dual(j);
    merit += outer.worth * cone.level();
    barrier += cone.barrier();
  }

  // The dual, and all that goes with it.
  STAGE void blend() {
    const Arena::Scope scope(arena_);
    const Vector<V> blended = arena_.vector<V>(scenarios_.count);
    for (int n = 0; n < scenarios_.count; ++n) blended[n] = scores[n];
    for (int l = 0; l < k_; ++l) sensitivities[l] = V{};
    if constexpr (kAlone<V>) smooth_->blend(kinks.emphasis, sensitivities, found.dual);
    each_inner([&](int n, auto& cone) {
      const Matrix<V> dual = found.dual.at(n * scenarios_.p, 0);
      blended[n] = cone.blend(arena_, kinks.emphasis[n], sensitivities, dual, kinks.rows[n]);
      blended[n] += scenarios_.relative_shifts[n];
    });
    witness = V{};
    for (int n = 0; n < scenarios_.rivals; ++n) witness += kinks.emphasis[n] * blended[n];
    if (scenarios_.rule == Rule::kMean) witness = found.score;
    floors_worth = V{};
    kinks.demand = V{};
    for (int n = scenarios_.rivals; n < scenarios_.count; ++n) {
      floors_worth += kinks.emphasis[n];
      kinks.demand += kinks.emphasis[n] * (1 - blended[n]);  // from the floor's tangent
    }
    found.rounding *= 1 + floors_worth;
  }

  Arena& arena_;
  const Scenarios& scenarios_;
  Average* const smooth_;
  const int k_;
  const V penalty_;
  const Vector<V> levels_;  // each scenario's score, or the level that stands for it
  Inner* const inner_;
  Outer outer_[2] = {};
  int inner_count_ = 0, outer_count_ = 0;
};

}  // namespace
}  // namespace jaxalloc
