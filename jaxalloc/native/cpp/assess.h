// The criterion and its first two derivatives in the weights. Mirrors kernels/assess.py.
#pragma once

#include "group.h"

namespace jaxalloc {
namespace {

class Assessor {
 public:
  Lanes* sensitivities;  // (k) g, with Σ w g = 1
  Lanes gap = {};        // max g − Σ w g
  Lanes rounding = {};   // the relative error that factorising M may have put into a certificate
  Flags trusted = {};    // M is invertible, clear of rounding error
  Matrix root;           // (p, p) U, with U'U = M

  // `curved` keeps what curvature() needs.
  Assessor(Arena& arena, const Group& group, bool trace, bool curved)
      : sensitivities(arena.vector(group.k)),
        root(arena.matrix(group.p, group.p)),
        group_(group),
        trace_(trace),
        curved_(curved),
        weighted_(arena.matrix(group.r * group.k, kTile)),
        focus_(arena.matrix(trace ? group.p : 0, whole_tiles(group.p))),
        z_(arena.matrix(group.p, curved ? group.r * group.k : kTile)),
        y_(arena.matrix(curved && trace ? group.p : 0, group.r * group.k)) {}

  void assess(const Lanes* weights) {
    const int p = group_.p;
    for_tiles(0, p, [&](int column, auto size) { inform<size.value>(weights, column); });
    Lanes noise = {};
    for (int j = 0; j < p; ++j) noise += root(j, j);
    noise *= 2 * kEpsilon;
    cholesky(root, p);
    variance_ = trace_ ? find_focus() : all(p);

    Sums sums = {};
    if (curved_ || group_.r > 1 || p > kTile) {
      sums = trace_ ? sweep<true>(weights) : sweep<false>(weights);
    } else {
      for_tiles(0, p, [&](int, auto size) {
        sums = trace_ ? sweep_small<size.value, true>(weights)
                      : sweep_small<size.value, false>(weights);
      });
    }
    const auto [largest, mean, total, spread] = sums;
    // Equal weights have information I, so means over the candidates are traces.
    noise /= group_.count;
    gap = largest - mean;
    rounding = noise * total;
    trusted = (noise * spread < Real(1e-2)) & finite(total);
  }

  Lanes bound() const { return keep(trusted, group_.certificate(gap, rounding)); }

  // The last design's score is this product's logarithm times score_scale().
  LogProduct volume() const {
    LogProduct product;
    if (trace_) product.include(variance_);
    for (int j = 0; !trace_ && j < group_.p; ++j) product.include(root(j, j));
    return product;
  }
  Real score_scale() const { return trace_ ? -1 : Real(-2) / group_.p; }

  // The upper triangle of the Hessian: G∘G / p for D, and 2 G∘E for A.
  void curvature(Matrix hessian) const {
    const int k = group_.k;
    const Lanes unit = Real(trace_ ? 2 : 1) / variance_;
    for (int column = 0; column < k; column += kTile) {
      for (int row = 0; row <= column; row += kTile) {
        const Matrix block = hessian.at(row, column);
        for (int pair = 0; pair < group_.r * group_.r; ++pair) {
          const int left = pair / group_.r * k + row, right = pair % group_.r * k + column;
          Lanes gram[kTile][kTile];
          Tile<kTile, kTile> tile;
          tile.add_products(z_.at(0, left), z_.at(0, right), group_.p);
          tile.each([&](int i, int j, Lanes& s) { gram[i][j] = s * unit; });
          if (trace_) {
            tile = {};
            tile.add_products(y_.at(0, left), y_.at(0, right), group_.p);
          }
          tile.each([&](int i, int j, Lanes& s) {
            block(i, j) = pair ? block(i, j) + s * gram[i][j] : s * gram[i][j];
          });
        }
      }
    }
  }

 private:
  // J columns of M. The corner weights its own columns, and keeps them for the tiles above it.
  template <int J>
  [[gnu::noinline]] void inform(const Lanes* weights, int column) {
    const Matrix rows = group_.rows, weighted = weighted_, matrix = root;
    const int k = group_.k, count = group_.r * k;
    Tile<J, J, true> corner;
    for (int first = 0; first < count; first += k) {
      for (int l = 0; l < k; ++l) {
        Lanes x[J], wx[J];
        unrolled<J>([&](int j) { x[j] = rows(first + l, column + j), wx[j] = weights[l] * x[j]; });
        if (column > 0) unrolled<J>([&](int j) { weighted(first + l, j) = wx[j]; });
        corner.each([&](int i, int j, Lanes& s) { s += x[i] * wx[j]; });
      }
    }
    corner.each([&](int i, int j, Lanes& s) { matrix(column + i, column + j) = s; });
    for (int row = 0; row < column; row += kTile) {
      Tile<kTile, J> tile;
      tile.add_products(rows.at(0, row), weighted, count);
      tile.each([&](int i, int j, Lanes& s) { matrix(row + i, column + j) = s; });
    }
  }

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
      largest = max(largest, g), mean += weight * g, total += g, spread += leverage;
    }
  };

  // z = U⁻ᵀx and, for the trace, y = B'z, a tile of candidates at a time.
  template <bool Trace>
  [[gnu::noinline]] Sums sweep(const Lanes* weights) {
    const int k = group_.k, r = group_.r, p = group_.p;
    const Lanes unit = 1 / variance_;
    const Matrix u = root, b = focus_;
    Sums sums = {};
    for (int l = 0; l < k; l += kTile) {
      Lanes leverage[kTile], focused[kTile];
      unrolled<kTile>([&](int j) { leverage[j] = focused[j] = Lanes{}; });
      for (int first = l; first < r * k; first += k) {
        const Matrix x = group_.rows.at(first, 0), z = z_.at(0, curved_ ? first : 0);
        solve_tile(
            u, 0, p, [=](int i, int j) { return x(j, i); }, z, leverage, Trace || curved_);
        if (Trace) multiply_tile(b, p, z, curved_ ? y_.at(0, first) : z, focused, curved_);
      }
      unrolled<kTile>([&](int j) {
        sensitivities[l + j] = (Trace ? focused[j] : leverage[j]) * unit;
        sums.include(weights[l + j], sensitivities[l + j], leverage[j]);
      });
    }
    return sums;
  }

  // The same for P <= kTile parameters, where U and a candidate's whole solve fit in registers.
  template <int P, bool Trace>
  [[gnu::noinline]] Sums sweep_small(const Lanes* weights) {
    const Matrix rows = group_.rows;
    const Lanes unit = 1 / variance_;
    Lanes u[P * P], b[P * P], *const g = sensitivities;
    Tile<P, P, true>{}.each([&](int i, int j, Lanes&) {
      u[i * P + j] = root(i, j);
      if (Trace) b[j * P + i] = focus_(j, i);
    });
    Sums sums = {};
    for (int l = 0, k = group_.k; l < k; ++l) {
      Tile<P, 1> z;
      z.each([&](int i, int, Lanes& s) { s = rows(l, i); });
      z.solve({u, P});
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
      sums.include(weights[l], g[l] = (Trace ? focused : leverage) * unit, leverage);
    }
    return sums;
  }

  const Group& group_;
  const bool trace_, curved_;
  Matrix weighted_, focus_, z_, y_;
  Lanes variance_ = {};
};

}  // namespace
}  // namespace jaxalloc
