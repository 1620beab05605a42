// Primal-dual Newton steps for nonnegative weights that sum to 1. Mirrors kernels/newton.py.
#pragma once

#include "linalg.h"

namespace jaxalloc {
namespace {

constexpr Real kStepFraction = 0.99, kVanishing = 0.6, kCentring = 0.01, kAstray = 100;

// Weights w and the duals z of w >= 0. Padding has w = z = 0.
struct Iterate {
  Lanes *weights, *duals;
  Iterate(Arena& arena, int k) : weights(arena.vector(k)), duals(arena.vector(k)) {}
};

// Factorises the Hessian on the free weights, plus `barrier` on its diagonal.
template <class IsFree, class Barrier>
void factorise_free(Matrix hessian, int k, Lanes count, IsFree is_free, Barrier barrier,
                    Matrix root) {
  const Lanes damping = 1 + 8 * kEpsilon * sqrt(count);
  for (int i = 0; i < k; ++i) {
    const Flags free = is_free(i);
    for (int j = i + 1; j < k; ++j) root(i, j) = keep(free & is_free(j), hessian(i, j));
    root(i, i) = free ? hessian(i, i) * damping + barrier(i) : all(1);
  }
  cholesky(root, k);
}

class Newton {
 public:
  Matrix hessian;     // (k, k), set by the caller
  Lanes* residual;    // (k) the sensitivities less their mean, set by the caller
  Iterate change;     // the step, its length included
  Lanes target = {};  // for each product w z

  Newton(Arena& arena, int k)
      : hessian(arena.matrix(k, k)),
        residual(arena.vector(k)),
        change(arena, k),
        k_(k),
        root_(arena.matrix(k, k)),
        solved_(arena.matrix(k, 4)),
        inverse_(arena.vector(k)),
        second_(arena.vector(k)),
        staying_(arena.vector(k)) {}

  // Mehrotra's predictor and corrector. `products` is Σ w z.
  void step(const Iterate& at, Lanes count, Lanes products, Lanes gap) {
    const Lanes* w = at.weights;
    for (int l = 0; l < k_; ++l) inverse_[l] = keep(w[l] > 0, 1 / w[l]);
    factorise_free(
        hessian, k_, count, [=](int l) { return w[l] > 0; }, barrier(at), root_);
    for (int l = 0; l < k_; ++l) {
      solved_(l, kUnit) = keep(w[l] > 0, all(1));
      solved_(l, kPull) = residual[l];
      solved_(l, kCentre) = inverse_[l];
    }
    cholesky_solve<3>(root_, k_, solved_);
    balance(kPull, Lanes{}), balance(kCentre, Lanes{});

    const Lanes ratio = predict(at) / products;
    target = max(products * ratio * ratio * ratio, min(kCentring * gap, products)) / count;
    cholesky_solve<1>(root_, k_, solved_.at(0, kCorrection));
    balance(kCorrection, Lanes{});
    correct(at, gap < kAstray * products);
  }

  // The design after a Newton step that puts the vanishing weights at exactly zero.
  void land(const Iterate& at, Lanes count, Lanes* landed) {
    const auto stays = [this](int l) { return staying_[l] > 0; };
    factorise_free(hessian, k_, count, stays, barrier(at), root_);
    Lanes dropped = {}, total = {};
    for (int l = 0; l < k_; ++l) {
      dropped += landed[l] = keep(~stays(l), at.weights[l]);
      solved_(l, kUnit) = staying_[l];
      solved_(l, kPull) = residual[l];
    }
    for (int i = 0; i < k_; ++i) {
      Lanes sum = solved_(i, kPull);
      for (int j = i + 1; j < k_; ++j)
        sum += hessian(i, j) * landed[j], solved_(j, kPull) += hessian(i, j) * landed[i];
      solved_(i, kPull) = keep(stays(i), sum);
    }
    cholesky_solve<2>(root_, k_, solved_);
    balance(kPull, dropped);
    for (int l = 0; l < k_; ++l) {
      total += landed[l] = keep(stays(l), max(at.weights[l] + solved_(l, kPull), Lanes{}));
    }
    const Lanes share = 1 / total;
    for (int l = 0; l < k_; ++l) landed[l] *= share;
  }

 private:
  enum Column { kUnit, kPull, kCentre, kCorrection };

  struct Barrier {
    const Lanes *duals, *inverse;
    Lanes operator()(int l) const { return duals[l] * inverse[l]; }
  };
  Barrier barrier(const Iterate& at) const { return {at.duals, inverse_}; }

  // Moves a solution along the unit column until its entries sum to `total`.
  void balance(Column column, Lanes total) {
    Lanes sum = {}, units = {};
    for (int l = 0; l < k_; ++l) sum += solved_(l, column), units += solved_(l, kUnit);
    const Lanes shift = (total - sum) / units;
    for (int l = 0; l < k_; ++l) solved_(l, column) += shift * solved_(l, kUnit);
  }

  // Returns the products' sum after the longest predictor step.
  Lanes predict(const Iterate& at) {
    Lanes primal = all(1), dual = all(1), hoped = {};
    for (int l = 0; l < k_; ++l) {
      const Lanes growth = second_[l] = solved_(l, kPull) * inverse_[l];  // dw / w = -1 - dz / z
      primal = max(primal, -growth), dual = max(dual, 1 + growth);
      staying_[l] = keep((at.weights[l] > 0) & (1 + growth >= kVanishing), all(1));
    }
    primal = 1 / primal, dual = 1 / dual;
    for (int l = 0; l < k_; ++l) {
      const Lanes growth = second_[l], product = at.weights[l] * at.duals[l];
      hoped += product * (1 + primal * growth) * (1 - dual * (1 + growth));
      second_[l] = product * growth * (1 + growth) * min(primal, dual);
      solved_(l, kCorrection) = second_[l] * inverse_[l];
    }
    return hoped;
  }

  void correct(const Iterate& at, Flags on_path) {
    Lanes safe_climb = {}, extra_climb = {}, primal = all(kStepFraction), dual = primal;
    for (int l = 0; l < k_; ++l) {
      const Lanes slope = residual[l] + target * inverse_[l];
      change.weights[l] = solved_(l, kPull) + target * solved_(l, kCentre);
      safe_climb += slope * change.weights[l], extra_climb += slope * solved_(l, kCorrection);
    }
    const Flags bold = on_path & (safe_climb + extra_climb > safe_climb / 4);
    for (int l = 0; l < k_; ++l) {
      const Lanes dw = change.weights[l] += keep(bold, solved_(l, kCorrection)), z = at.duals[l];
      const Lanes dz = change.duals[l] =
          (target + keep(bold, second_[l]) - z * dw) * inverse_[l] - z;
      primal = max(primal, -dw * inverse_[l]), dual = max(dual, -dz / nonzero(z));
    }
    primal = kStepFraction / primal, dual = kStepFraction / dual;
    for (int l = 0; l < k_; ++l) change.weights[l] *= primal, change.duals[l] *= dual;
  }

  const int k_;
  Matrix root_, solved_;
  Lanes *inverse_, *second_, *staying_;
};

}  // namespace
}  // namespace jaxalloc
