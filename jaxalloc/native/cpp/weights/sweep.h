// D and A, and their sensitivities, for the paper's method in lanes.
//
// objective/assess.h serves every criterion, and keeps what a Hessian needs. This sweep keeps
// nothing, and so runs in registers.
#pragma once

#include "weights/group.h"

namespace jaxalloc {
namespace {

class Sweep {
 public:
  Vector<Lanes> sensitivities;  // (k) g, with Σ w g = 1
  Lanes mean = {};              // Σ w g, as it was computed
  Lanes gap = {};               // max g − Σ w g
  Lanes rounding = {};  // the relative error that factorising M may have put into a certificate
  Flags trusted = {};   // M is invertible, clear of rounding error
  Matrix<Lanes> root;   // (p, p) U, with U'U = M

  Sweep(Arena& arena, const Group& group, bool trace)
      : sensitivities(arena.vector<Lanes>(group.k)),
        root(arena.matrix<Lanes>(group.p, group.p)),
        arena_(arena),
        group_(group),
        trace_(trace),
        weighted_(arena.matrix<Lanes>(group.r * group.k, kTile)),
        focus_(arena.matrix<Lanes>(trace ? group.p : 0, whole_tiles(group.p))),
        z_(arena.matrix<Lanes>(group.p, kTile)) {}

  void assess(View<Lanes> weights) {
    const int p = group_.p;
    if (p == kTile + 1) {  // its triangle still fits in the registers
      inform_columns<kTile + 1, false>(group_.rows, group_.k, group_.r * group_.k, weights,
                                       weighted_, root, 0);
    } else {
      inform<false>(group_.rows, group_.k, group_.r, p, weights, weighted_, root);
    }
    Lanes noise = trace(root, p) * (kFactorNoise * kEpsilon);
    cholesky(root, p, arena_);
    variance_ = trace_ ? find_focus() : all(p);

    Sums sums = {};
    if (group_.r > 1 || p > kFewParameters) {
      sums = trace_ ? sweep<true>(weights) : sweep<false>(weights);
    } else {
      with_size<kFewParameters>(p, [&](auto size) {
        sums = trace_ ? sweep_small<size.value, true>(weights)
                      : sweep_small<size.value, false>(weights);
      });
    }
    // Equal weights have information I, so means over the candidates are traces.
    noise /= group_.count;
    mean = sums.mean;
    gap = sums.largest - mean;
    rounding = noise * sums.total;
    trusted = (noise * sums.spread < kLargestError) & finite(sums.total);
  }

  Lanes bound() const { return keep(trusted, efficiency_bound(gap, group_.rounding, rounding)); }

  // The last design's score is this product's logarithm times score_scale().
  LogProduct<Lanes> volume() const {
    LogProduct<Lanes> product;
    if (trace_) product.include(variance_);
    for (int j = 0; !trace_ && j < group_.p; ++j) product.include(root(j, j));
    return product;
  }
  Real score_scale() const { return trace_ ? -1 : Real(-2) / group_.p; }

 private:
  // B = U⁻ᵀK. Returns its squared norm, which is tr M⁻¹ up to the offset.
  Lanes find_focus() {
    Lanes norms[kTile] = {}, total = {};
    for (int column = 0; column < group_.p; column += kTile) {
      solve_tile(root, column, group_.p, group_.target.at(0, column), focus_.at(0, column), norms);
    }
    unrolled<kTile>([&](int j) { total += norms[j]; });
    return total;
  }

  struct Sums {
    Lanes largest, mean, total;  // max g, Σ w g and Σ g
    Lanes spread;                // Σ |z|²

    void include(Lanes weight, Lanes g, Lanes leverage) {
      largest = max(largest, g);
      mean += weight * g;
      total += g;
      spread += leverage;
    }
  };

  // z = U⁻ᵀx and, for the trace, y = B'z, a tile of candidates at a time.
  template <bool Trace>
  [[gnu::noinline]] Sums sweep(View<Lanes> weights) {
    const int k = group_.k, r = group_.r, p = group_.p;
    const Lanes unit = 1 / variance_;
    const Matrix<Lanes> u = root, b = focus_;
    Sums sums = {};
    for (int l = 0; l < k; l += kTile) {
      Lanes leverage[kTile], focused[kTile];
      unrolled<kTile>([&](int j) {
        leverage[j] = Lanes{};
        focused[j] = Lanes{};
      });
      for (int first = l; first < r * k; first += k) {
        const Matrix<Lanes> x = group_.rows.at(first, 0), z = z_;
        solve_tile(u, 0, p, [=](int i, int j) { return x(j, i); }, z, leverage, Trace);
        if (Trace) multiply_tile(b, p, z, focused);
      }
      unrolled<kTile>([&](int j) {
        sensitivities[l + j] = (Trace ? focused[j] : leverage[j]) * unit;
        sums.include(weights[l + j], sensitivities[l + j], leverage[j]);
      });
    }
    return sums;
  }

  // `sweep` for few parameters, where a candidate's whole solve fits in registers.
  template <int P, bool Trace>
  [[gnu::noinline]] Sums sweep_small(View<Lanes> weights) {
    const Matrix<Lanes> rows = group_.rows;
    const Lanes unit = 1 / variance_;
    const Vector<Lanes> g = sensitivities;
    Lanes u[P * P], b[P * P];
    Tile<P, P, true>{}.each([&](int i, int j, Lanes&) {
      u[i * P + j] = root(i, j);
      if (Trace) b[j * P + i] = focus_(j, i);
    });
    Sums sums = {};
    for (int l = 0, k = group_.k; l < k; ++l) {
      Tile<P, 1> z;
      z.each([&](int i, int, Lanes& s) { s = rows(l, i); });
      z.solve([&](int i, int j) { return u[i * P + j]; });
      Lanes leverage = {}, focused = {};
      z.each([&](int i, int, Lanes& s) {
        leverage += s * s;
        if (!Trace) return;
        Lanes y = b[i * P + i] * s;
        unrolled<P>([&](int m) {
          if (m > i) y += b[m * P + i] * z.sum[m][0];
        });
        focused += y * y;
      });
      const Lanes sensitivity = (Trace ? focused : leverage) * unit;
      g[l] = sensitivity;
      sums.include(weights[l], sensitivity, leverage);
    }
    return sums;
  }

  Arena& arena_;
  const Group& group_;
  const bool trace_;
  Matrix<Lanes> weighted_, focus_, z_;
  Lanes variance_ = {};
};

}  // namespace
}  // namespace jaxalloc
