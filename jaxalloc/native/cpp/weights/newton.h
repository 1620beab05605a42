// Primal-dual Newton steps for weights between bounds that sum to a fixed total. The twin of
// methods/weights/newton.py. A matrix of shape (sides, k) has a row for the lower bounds and, with
// caps, one for the upper.
#pragma once

#include "objective/cone.h"
#include "weights/schur.h"

namespace jaxalloc {
namespace {

constexpr Real kStepFraction = 0.99;  // of the way to the nearest bound
constexpr Real kVanishing = 0.6;    // a slack that the predictor shrinks below this heads for zero
constexpr Real kCentring = 0.01;    // the products' sum is kept above this share of the true gap
constexpr Real kAstray = 100;       // a gap of this many times the products' sum has left the path
constexpr Real kLeastClimb = 0.25;  // a corrected step keeps this share of the plain one's slope
constexpr Real kDamping = 8;        // a Hessian is factorised to this times ε√k of its diagonal

// Cones need their iterates nearer the central path. And their Hessians grow as the gap closes, so
// that the usual damping would hide the difference between two candidates that are nearly equal.
constexpr Real kShortStepFraction = 0.9;  // for a step that is blocked at once
constexpr Real kConeDamping = 1;

// A point strictly inside the bounds. Entries that cannot move have slack 1 and dual 0.
template <class V>
struct Iterate {
  const int sides, k;
  const Matrix<V> slacks, duals;

  PORTABLE Iterate(Arena& arena, int sides, int k)
      : sides(sides), k(k), slacks(arena.matrix<V>(sides, k)), duals(arena.matrix<V>(sides, k)) {}

  // Calls visit(side, l, sign), where the slack changes by sign times the weight's change.
  template <class Visit>
  [[gnu::always_inline]] PORTABLE void each(Visit visit) const {
    for (int l = 0; l < k; ++l) visit(0, l, Real{1});
    for (int l = 0; sides > 1 && l < k; ++l) visit(1, l, Real{-1});
  }

  // The sum of the products of slacks and duals: the gap, if the iterate is on its path.
  PORTABLE V complementarity() const {
    V sum = {};
    each([&](int side, int l, Real) { sum += slacks(side, l) * duals(side, l); });
    return sum;
  }
};

template <class V>
class Newton {
 public:
  const Matrix<V> hessian;   // (k, k), set by the caller
  const Vector<V> residual;  // (k) the sensitivities less any common level, set by the caller
  const Vector<V> centring;  // (k) the cones' push for a unit target, set by the caller
  const Iterate<V> change;   // the step, its length included
  Both<V> length = {};
  const Matrix<V> held;   // (sides, k) 1 for the bounds that the predictor is heading for
  V target_product = {};  // for each product; the step raises score + this · Σ log slacks

  const Vector<V> misses;        // (m + 1) of the constraints and the total, set by the caller
  const Vector<V> landed_duals;  // of the elastic variables, as `land` predicts them

  // `active` is 1 for the bounds that exist on variables that can move, else 0. The first k
  // variables are the weights, and the rest belong to the m constraints with these `rows`.
  STAGE Newton(Arena& arena, const Iterate<V>& at, Matrix<V> active, int k, Matrix<V> rows, int m,
               Real damping)
      : hessian(arena.matrix<V>(k, k)),
        residual(arena.vector<V>(at.k)),
        centring(arena.vector<V>(k)),
        change(arena, at.sides, at.k),
        held(arena.matrix<V>(at.sides, at.k)),
        misses(arena.vector<V>(m + 1)),
        landed_duals(arena.vector<V>(m ? at.k : 0)),
        arena_(arena),
        at_(at),
        active_(active),
        k_(k),
        m_(m),
        damping_(damping),
        root_(arena.matrix<V>(k, k)),
        solved_(arena.matrix<V>(kSolutions, at.k)),
        inverse_(arena.matrix<V>(at.sides, at.k)),
        second_(arena.matrix<V>(at.sides, at.k)),
        barrier_(arena.vector<V>(at.k)),
        free_(arena.vector<V>(k)),
        schur_(arena, rows, m, k) {}

  // Mehrotra's predictor and corrector. `products` is the iterate's complementarity.
  template <class Objective>
  STAGE void step(V products, V gap, Objective& objective) {
    V bounds = {};
    for (int l = 0; l < at_.k; ++l) {
      barrier_[l] = V{};
      solved_(kCentre, l) = V{};
      solved_(kCorrection, l) = V{};
      solved_(kUnit, l) = active_(0, l);
      solved_(kPull, l) = active_(0, l) * residual[l];
    }
    at_.each([&](int side, int l, Real sign) {
      const V inverse = active_(side, l) / at_.slacks(side, l);
      inverse_(side, l) = inverse;
      barrier_[l] += at_.duals(side, l) * inverse;
      solved_(kCentre, l) += sign * inverse;
      bounds += active_(side, l);
    });
    if constexpr (Objective::kHasCones) {
      for (int l = 0; l < k_; ++l) solved_(kCentre, l) += active_(0, l) * centring[l];
      bounds += objective.order;
    }
    factorise(active_[0]);
    cholesky_solve<3>(root_, k_, solved_);
    complete(kPull, misses);
    complete(kCentre, {});

    const V ratio = predict(objective) / products;
    const V hoped = products * ratio * ratio * (Objective::kHasCones ? all<V>(1) : ratio);
    target_product = max(hoped, min(kCentring * gap, products)) / bounds;
    cholesky_solve<1>(root_, k_, solved_.at(kCorrection, 0));
    complete(kCorrection, {});
    correct(gap < kAstray * products, objective);
  }

  // The change in the weights that puts the held ones exactly on their bounds. Call `step` first.
  STAGE void land(Vector<V> forced) {
    for (int l = 0; l < k_; ++l) {
      free_[l] = active_(0, l);
      forced[l] = V{};
    }
    at_.each([&](int side, int l, Real sign) {
      if (l >= k_) return;
      free_[l] *= 1 - held(side, l);
      forced[l] -= sign * held(side, l) * at_.slacks(side, l);
    });
    factorise(free_);
    const Vector<V> pull = solved_[kPull];
    V moved = {};
    for (int l = 0; l < at_.k; ++l) pull[l] = residual[l];
    for (int i = 0; i < k_; ++i) {
      const V own = forced[i];
      V sum = pull[i];
      for (int j = i + 1; j < k_; ++j) {
        sum -= hessian(i, j) * forced[j];
        pull[j] -= hessian(i, j) * own;
      }
      solved_(kUnit, i) = free_[i];
      pull[i] = free_[i] * sum;
      moved += own;
    }
    cholesky_solve<2>(root_, k_, solved_);
    if (m_ == 0) balance(kPull, -moved);
    for (int l = 0; l < k_; ++l) pull[l] += forced[l];
    if (m_ > 0) {
      complete(kPull, misses);
      schur_.balance(pull, misses);
    }
    for (int l = 0; l < k_; ++l) forced[l] = pull[l];
    for (int l = k_; l < at_.k; ++l) landed_duals[l] = -barrier_[l] * pull[l];
  }

 private:
  enum Solution { kUnit, kPull, kCentre, kCorrection, kSolutions };

  // Solves for the elastic variables too, and meets the total and the constraints.
  STAGE void complete(Solution solution, View<V> missed) {
    if (m_ == 0) return balance(solution, V{});
    for (int l = k_; l < k_ + 2 * m_; ++l) solved_(solution, l) /= barrier_[l];
    schur_.balance(solved_[solution], missed);
    if (missed) schur_.balance(solved_[solution], missed);  // again, against its ridge
  }

  // The Newton system on the weights for which `free` is 1.
  STAGE void factorise(View<V> free) {
    V count = {};
    for (int l = 0; l < k_; ++l) count += active_(0, l);
    // Ties make the Hessian singular, so its diagonal is raised past its own rounding error.
    const V damping = 1 + damping_ * kEpsilon * sqrt(count);
    for (int i = 0; i < k_; ++i) {
      const V own = free[i];
      const View<Chunk<V>> from = chunks(hessian[i]), others = chunks(free);
      const Vector<Chunk<V>> to = chunks(root_[i]);
      for (int j = i / kSpan<V>; j * kSpan<V> < k_; ++j) to[j] = from[j] * own * others[j];
      root_(i, i) = own > 0 ? hessian(i, i) * damping + barrier_[i] : all<V>(1);
    }
    cholesky(root_, k_, arena_);
    if (m_ > 0) schur_.factorise(root_, free, barrier_);
  }

  // Moves a solution along the unit one until its entries sum to `total`.
  STAGE void balance(Solution solution, V total) {
    V sum = {}, units = {};
    for (int l = 0; l < k_; ++l) {
      sum += solved_(solution, l);
      units += solved_(kUnit, l);
    }
    add_multiple((total - sum) / nonzero(units), solved_[kUnit], k_, solved_[solution]);
  }

  // Returns the products' sum after the longest predictor step.
  template <class Objective>
  PORTABLE V predict(Objective& objective) {
    V primal = all<V>(1), dual = primal, hoped = {};
    at_.each([&](int side, int l, Real sign) {
      // The slack's relative change; the dual's is −1 − growth.
      const V growth = sign * solved_(kPull, l) * inverse_(side, l);
      second_(side, l) = growth;
      primal = max(primal, -growth);
      dual = max(dual, 1 + growth);
      held(side, l) = keep(1 + growth < kVanishing, active_(side, l));
    });
    if constexpr (Objective::kHasCones) {
      const Both<V> own = objective.shrinkage({solved_[kPull], V{}, V{}});
      primal = max(primal, own.primal);
      dual = max(dual, own.dual);
    }
    primal = 1 / primal;
    dual = 1 / dual;
    // A predictor that is blocked early says little about the curvature, so its term is scaled. But
    // cones block most predictors, and do better with the whole term.
    const V reach = Objective::kHasCones ? all<V>(1) : min(primal, dual);
    at_.each([&](int side, int l, Real sign) {
      const V growth = second_(side, l), product = at_.slacks(side, l) * at_.duals(side, l);
      hoped += product * (1 + primal * growth) * (1 - dual * (1 + growth));
      second_(side, l) = product * growth * (1 + growth) * reach;
      solved_(kCorrection, l) += sign * second_(side, l) * inverse_(side, l);
    });
    if constexpr (Objective::kHasCones) {
      hoped += objective.products_after({primal, dual});
      objective.correct(solved_[kCorrection]);
      for (int l = 0; l < k_; ++l) solved_(kCorrection, l) *= active_(0, l);
    }
    return hoped;
  }

  template <class Objective>
  PORTABLE void correct(FlagsOf<V> on_path, Objective& objective) {
    const Vector<V> moves = solved_[kPull];
    V safe_climb = {}, extra_climb = {};
    for (int l = 0; l < at_.k; ++l) {
      const V push = at_.sides > 1 ? inverse_(0, l) - inverse_(1, l) : inverse_(0, l);
      const V slope = residual[l] + target_product * push;
      moves[l] += target_product * solved_(kCentre, l);
      safe_climb += slope * moves[l];
      extra_climb += slope * solved_(kCorrection, l);
    }
    V bold_climb = safe_climb + extra_climb;
    if constexpr (Objective::kHasCones) {
      const Vector<V> bold_moves = solved_[kCentre];
      for (int l = 0; l < k_; ++l) bold_moves[l] = moves[l] + solved_(kCorrection, l);
      safe_climb += objective.follow({moves, target_product, V{}});
      bold_climb += objective.follow({bold_moves, target_product, all<V>(1)});
    }
    // Only the uncorrected step is sure to climb the barrier function.
    const FlagsOf<V> bold = on_path & (bold_climb > kLeastClimb * safe_climb);
    for (int l = 0; l < at_.k; ++l) moves[l] += keep(bold, solved_(kCorrection, l));
    V primal = all<V>(kStepFraction), dual = primal;
    at_.each([&](int side, int l, Real sign) {
      const V z = at_.duals(side, l), inverse = inverse_(side, l);
      const V ds = sign * moves[l] * active_(side, l);
      change.slacks(side, l) = ds;
      const V dz = (target_product + keep(bold, second_(side, l)) - z * ds) * inverse - z;
      change.duals(side, l) = dz;
      primal = max(primal, -ds * inverse);
      dual = max(dual, -dz / nonzero(z));
    });
    if constexpr (Objective::kHasCones) {
      const Both<V> own = objective.shrinkage({moves, target_product, keep(bold, all<V>(1))});
      primal = max(primal, own.primal);
      dual = max(dual, own.dual);
    }
    length = {kStepFraction / primal, kStepFraction / dual};
    if (Objective::kHasCones) {
      const V reach = 1 / max(max(primal, dual), all<V>(1));
      const V fraction = kShortStepFraction + (kStepFraction - kShortStepFraction) * reach;
      length = {fraction / max(primal, fraction), fraction / max(dual, fraction)};
    }
    scale(change.slacks, at_.sides, at_.k, length.primal);
    scale(change.duals, at_.sides, at_.k, length.dual);
  }

  Arena& arena_;
  const Iterate<V>& at_;
  const Matrix<V> active_;
  const int k_, m_;
  const Real damping_;
  const Matrix<V> root_, solved_, inverse_, second_;
  const Vector<V> barrier_, free_;
  Schur<V> schur_;
};

}  // namespace
}  // namespace jaxalloc
