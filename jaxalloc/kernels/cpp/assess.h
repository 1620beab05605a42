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
    const int k = group_.k, p = group_.p;
    for_tiles(0, p, [&](int column, auto size) { inform<size.value>(weights, column); });
    Lanes noise = {};
    for (int j = 0; j < p; ++j) noise += root(j, j);
    noise *= 2 * kEpsilon;
    cholesky(root, p);
    variance_ = trace_ ? find_focus() : all(p);

    const Lanes unit = 1 / variance_;
    Lanes largest = {}, mean = {}, total = {}, spread = {};
    for (int l = 0; l < k; l += kTile) {
      Lanes leverage[kTile] = {}, focused[kTile] = {};
      for (int a = 0; a < group_.r; ++a) solve_rows(a * k + l, leverage, focused);
      unrolled<kTile>([&](int j) {
        const Lanes g = sensitivities[l + j] = (trace_ ? focused[j] : leverage[j]) * unit;
        largest = max(largest, g), mean += weights[l + j] * g, total += g, spread += leverage[j];
      });
    }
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
          tile.each([&](int i, int j, Lanes& s) { block(i, j) = pair ? block(i, j) + s * gram[i][j] : s * gram[i][j]; });
        }
      }
    }
  }

 private:
  // J columns of M.
  template <int J>
  void inform(const Lanes* weights, int column) {
    const Matrix rows = group_.rows, weighted = weighted_, matrix = root;
    const int k = group_.k, r = group_.r;
    for (int a = 0; a < r; ++a) {
      for (int l = 0; l < k; ++l) {
        const Lanes w = weights[l];
        unrolled<J>([&](int j) { weighted(a * k + l, j) = w * rows(a * k + l, column + j); });
      }
    }
    product_columns<J>(rows, weighted, r * k, column, [=](int i, int j, Lanes s) { matrix(i, j) = s; });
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

  // z = U⁻ᵀx and y = B'z for a tile of rows x, adding up their squared norms.
  void solve_rows(int first, Lanes* leverage, Lanes* focused) {
    const Matrix x = group_.rows.at(first, 0), z = z_.at(0, curved_ ? first : 0);
    solve_tile(root, 0, group_.p, [=](int i, int j) { return x(j, i); }, z, leverage);
    if (!trace_) return;
    if (curved_) return multiply_tile<true>(focus_, group_.p, z, y_.at(0, first), focused);
    multiply_tile<false>(focus_, group_.p, z, z, focused);
  }

  const Group& group_;
  const bool trace_, curved_;
  Matrix weighted_, focus_, z_, y_;
  Lanes variance_ = {};
};

}  // namespace
}  // namespace jaxalloc
