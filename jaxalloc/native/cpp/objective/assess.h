// The criterion and its first two derivatives, in whitened coordinates. The twin of
// methods/objective/assess.py.
//
// With M = U'U, z_l = U⁻ᵀF_l' and B = U⁻ᵀK (normalised), the sensitivities are g_l = |B'z_l|².
#pragma once

#include "prepare/whiten.h"

namespace jaxalloc {
namespace {

constexpr Real kFactorNoise = 2;      // forming and factorising M perturbs it by this times ε·tr M
constexpr Real kLargestError = 1e-2;  // past this, a first-order allowance means nothing
constexpr Real kRegular = 10;  // in units of √ε: with less error, M's inverse is the only one

// One information matrix as the criterion sees it.
template <class V>
class Assessment {
 public:
  const Matrix<V> root;   // (p, p) M in the upper triangle, until `assess` makes it U
  const Matrix<V> focus;  // (p, s) B; unused for D
  const Matrix<V> dual;   // (p, s) H = U⁻¹B, so that g_l = |F_l H|²
  V score = {};
  V ridge = {};             // what was added to the diagonal of M; the score allows for it
  V rounding = {};          // the relative error that factorising M may have put into a certificate
  FlagsOf<V> trusted = {};  // M estimates the target, clear of rounding error
  FlagsOf<V> regular = {};  // M is safely invertible

  STAGE Assessment(Arena& arena, const Basis<V>& basis)
      : root(arena.matrix<V>(basis.p, basis.p)),
        focus(arena.matrix<V>(basis.is_d() ? 0 : basis.p, basis.s)),
        dual(arena.matrix<V>(basis.p, basis.s)),
        arena_(arena),
        basis_(basis),
        real_(arena.matrix<V>(basis.p, basis.p)),
        inverse_root_(arena.matrix<V>(basis.p, basis.p)),
        gram_(arena.matrix<V>(basis.determinant && !basis.full_rank ? basis.s : 0, basis.s)) {
    for (int i = 0; i < basis.p; ++i) real_(i, i) = basis.real[i];
  }

  PORTABLE Matrix<V> inverse_root() const { return inverse_root_; }  // U⁻ᵀ

  // Begins M with the prior. The caller adds the design's information to `root`.
  PORTABLE void reset() const { copy(basis_.prior, basis_.p, basis_.p, root); }

  STAGE void assess() {
    const int p = basis_.p, s = basis_.s;
    const V noise = trace(root, p) * (kFactorNoise * kEpsilon);
    // A ridge at rounding level lets a singular M through; `trusted` notices if it mattered.
    ridge = basis_.full_rank ? V{} : noise;
    for (int i = 0; i < p; ++i) root(i, i) += (1 - basis_.real[i]) + ridge * basis_.real[i];
    cholesky(root, p, arena_);
    divide_by_root(root, p, real_, p, inverse_root_, true);
    const V spread = noise * squared_norm(inverse_root_, p, p);
    if (basis_.is_d()) {
      score = Real(-2) / p * log_of_diagonal(root, p);
      const Real unit = 1 / sqrt(Real(p));
      for (int i = 0; i < p; ++i) {
        for (int j = i; j < p; ++j) dual(i, j) = inverse_root_(j, i) * unit;
      }
      rounding = spread / Real(p);
    } else {
      divide_by_root(root, p, basis_.target, s, focus);
      score = basis_.determinant ? orthonormalise_focus() : normalise_focus();
      multiply(inverse_root_, focus, {p, p, s}, dual);
      const V size = squared_norm(dual, p, s);
      rounding = noise * size;
      score -= ridge * size;
    }
    trusted = basis_.full_rank ? spread < kLargestError : without_leaks(noise);
    trusted &= finite(score);
    regular = spread < kRegular * sqrt(kEpsilon);
  }

  // The efficiency bound 1 / (1 + gap), less the allowance for rounding errors.
  PORTABLE V certificate(V gap) const {
    const V bound = (1 - rounding - basis_.rounding) / (1 + max(V{}, gap));
    return keep(trusted & (bound > 0), bound);
  }

 private:
  PORTABLE static V log_of_diagonal(Matrix<V> a, int order) {
    LogProduct<V> product;
    for (int i = 0; i < order; ++i) product.include(a(i, i));
    return product.log();
  }

  PORTABLE V normalise_focus() const {
    const V variance = squared_norm(focus, basis_.p, basis_.s);
    scale(focus, basis_.p, basis_.s, 1 / sqrt(variance));
    return each_lane(variance, [](Real x) -> Real { return -__builtin_log(x); });
  }

  PORTABLE V orthonormalise_focus() const {
    const int p = basis_.p, s = basis_.s;
    multiply(focus, focus, {p, s, s}, gram_, Result::kAssign, Skip::kLowerResult);
    cholesky(gram_, s, arena_);
    for (int i = 0; i < p; ++i) {
      for (int j = 0; j < s; ++j) {
        const V known = focus(i, j) * gram_(j, j);
        focus(i, j) = known;
        for (int m = j + 1; m < s; ++m) focus(i, m) -= known * gram_(j, m);
      }
    }
    scale(focus, p, s, all<V>(1 / sqrt(Real(s))));
    return Real(2) / s * log_of_diagonal(gram_, s);
  }

  // Column by column, since a faint target still has to be estimable.
  PORTABLE FlagsOf<V> without_leaks(V noise) const {
    FlagsOf<V> sound = noise == noise;
    for (int j = 0; j < basis_.s; ++j) {
      V size = {}, leak = {}, seen = {};
      for (int i = 0; i < basis_.p; ++i) size = max(size, abs(focus(i, j)));
      const V unit = 1 / nonzero(size);
      for (int i = 0; i < basis_.p; ++i) {
        const V leaked = dual(i, j) * unit, focused = focus(i, j) * unit;
        leak += leaked * leaked;
        seen += focused * focused;
      }
      sound &= noise * leak <= kLargestError * seen;
    }
    return sound;
  }

  Arena& arena_;
  const Basis<V>& basis_;
  const Matrix<V> real_, inverse_root_, gram_;
};

// The Hessian in the weights: unit · (2 G∘E − discount · E∘E), with G = z'z and E = y'y, and the
// r×r block of each pair of candidates summed. Column a·k + l belongs to candidate l.
template <class V>
struct Curvature {
  Matrix<V> z, y;  // (p, r k) and (s, r k). If they are one matrix, the result is unit · G∘G.
  int p, s, r, k;  // k is a whole number of chunks
  Real discount, unit;

  // Fills the upper triangle.
  STAGE void write(Arena& arena, Matrix<V> hessian) const {
    const int direct = r * r * (same() ? p : p + s), lifted = s * p + (mixed() ? s * s : 0);
    if (direct > lifted) return write_lifted(arena, hessian);
    if constexpr (!kAlone<V>) {
      if (r == 1) return write_in_lanes(hessian);
    }
    const int strips = divide_up(k, kTileColumns<V>);
    const double work = kAlone<V> ? double(direct) * k * k / 2 : 0;
    arena.share(strips, work, [&](int strip, Arena& own) {
      const Matrix<V> tiles = own.matrix<V>(2 * kTile, kTileColumns<V>);
      const int column = (strips - 1 - strip) * kTileColumns<V>;  // the longest first
      const int end = min(column + kTileColumns<V>, k);
      for (int row = 0; row < end; row += kTile) {
        write_tile(row, min(kTile, end - row), column, (end - column) / kSpan<V>, tiles, hessian);
      }
    });
  }

  // Adds `factor` times that triangle.
  STAGE void add(Arena& arena, V factor, Matrix<V> hessian) const {
    const Arena::Scope scope(arena);
    const Matrix<V> own = arena.matrix<V>(k, k);
    write(arena, own);
    for (int i = 0; i < k; ++i) {
      const int left = i / kSpan<V> * kSpan<V>;
      add_multiple<V>(factor, own[i] + left, k - left, hessian[i] + left);
    }
  }

 private:
  PORTABLE bool same() const { return z.data == y.data; }
  PORTABLE bool mixed() const { return !same() && discount != 0; }

  // For one row a candidate, with each tile kept in registers.
  PORTABLE void write_in_lanes(Matrix<V> hessian) const {
    for (int column = 0; column < k; column += kTile) {
      for (int row = 0; row <= column; row += kTile) {
        const Matrix<V> out = hessian.at(row, column);
        Tile<kTile, kTile> gram, focused;
        gram.add_products(z.at(0, row), z.at(0, column), p);
        if (same()) {
          gram.each([&](int i, int j, V& sum) { out(i, j) = unit * sum * sum; });
          continue;
        }
        gram.each([&](int i, int j, V& sum) { out(i, j) = 2 * unit * sum; });
        focused.add_products(y.at(0, row), y.at(0, column), s);
        focused.each(
            [&](int i, int j, V& sum) { out(i, j) = (out(i, j) - discount * unit * sum) * sum; });
      }
    }
  }

  // One tile of the Hessian. `tiles` is scratch for two tiles.
  PORTABLE void write_tile(int row, int height, int column, int width, Matrix<V> tiles,
                           Matrix<V> hessian) const {
    const Matrix<V> gram = tiles, focused = same() ? gram : tiles.at(kTile, 0);
    const Real of_gram = same() ? unit : 2 * unit, of_focused = same() ? 0 : discount * unit;
    for (int pair = 0; pair < r * r; ++pair) {
      const int left = pair / r * k + row, right = pair % r * k + column;
      const auto product = [&](Matrix<V> a, int terms, Matrix<V> into) {
        multiply_corner(height, width, a.at(0, left), a.at(0, right), terms, into, Result::kAssign);
      };
      product(z, p, gram);
      if (!same()) product(y, s, focused);
      for (int i = 0; i < height; ++i) {
        const View<Chunk<V>> g = chunks(gram[i]), e = chunks(focused[i]);
        const Vector<Chunk<V>> out = chunks(hessian[row + i] + column);
        for (int j = 0; j < width; ++j) {
          const Chunk<V> entry = (of_gram * g[j] - of_focused * e[j]) * e[j];
          out[j] = pair ? out[j] + entry : entry;
        }
      }
    }
  }

  // With many rows, each candidate's own small matrices are cheaper than (kr)² products.
  PORTABLE void write_lifted(Arena& arena, Matrix<V> hessian) const {
    const auto add = [&](Matrix<V> other, int rows, Real factor, Result result) {
      const Arena::Scope scope(arena);
      const Matrix<V> entries = arena.matrix<V>(s * rows, k);
      for (int n = 0; n < s * rows; ++n) {
        for (int a = 0; a < r; ++a) {
          View<Chunk<V>> left = chunks(y[n / rows] + a * k);
          View<Chunk<V>> right = chunks(other[n % rows] + a * k);
          for (int l = 0; l * kSpan<V> < k; ++l) chunks(entries[n])[l] += left[l] * right[l];
        }
      }
      scale(entries, s * rows, k, all<V>(sqrt(factor)));
      multiply(entries, entries, {s * rows, k, k}, hessian, result, Skip::kLowerResult);
    };
    add(z, p, same() ? unit : 2 * unit, Result::kAssign);
    if (mixed()) add(y, s, discount * unit, Result::kSubtract);
  }
};

}  // namespace
}  // namespace jaxalloc
