// The change of parameters under which equal weights have the identity as their information.
// The twin of methods/prepare/whiten.py.
#pragma once

#include "prepare/triangle.h"

namespace jaxalloc {
namespace {

constexpr Real kRankNoise = 16;  // a singular value of p unit columns is found to this times ε√p
constexpr Real kWhiteningNoise = 2;  // a sensitivity is a square, so it doubles its row's error

// The prior's information plus the mean of the candidates'.
struct Mean {
  List candidates, prior;
  bool squared, squared_prior;  // the factors are roots of matrices: half the digits
  Real epsilon;                 // of the type that they were rounded to
};

// An information matrix as S R'R S, with S = diag(scale).
class Spectrum {
 public:
  const int p;
  const Vector<Real> scale;  // zero for a column of zeros
  const Table root;     // R: a triangle, or diag(lengths) V' once the singular values are known
  const Table undo;     // R⁻ᵀ, with rows of zeros for the directions that carry no information
  Singular singular{};  // found only where the rank is in doubt
  Real noise = 0;       // the singular value below which a direction cannot be told from none
  int rank = 0;
  bool finite = true;

  STAGE Spectrum(Arena& arena, const Mean& mean)
      : p(mean.candidates.p),
        scale(arena.vector(p)),
        root(arena.matrix(p, p)),
        undo(arena.matrix(p, p)) {
    const Arena::Scope scope(arena);
    const Real share = 1 / sqrt(Real(max(mean.candidates.count, 1)));
    Triangle triangle = triangle_of(arena, mean.candidates, share);
    if (mean.prior.count > 0) triangle.add(arena, mean.prior, 0, mean.prior.count, 1);
    to_unit_columns(arena, triangle, mean);
    if (finite && invert(arena)) rank = p;
  }

  // Whether the triangle alone shows that the rank is below p.
  PORTABLE bool plainly_singular() const {
    bool found = false;
    for (int i = 0; i < p; ++i) found |= root(i, i) <= noise;
    return found;
  }

  // Settles the rank, unless it is known to be p.
  STAGE void resolve(Arena& arena) {
    if (rank == p || !finite || singular.values) return;
    singular = singular_values(arena, transposed(arena, root, p, p), p, p);
    for (int i = 0; i < p; ++i) {
      const Real length = singular.values[i];
      rank += length > noise;
      for (int j = 0; j < p; ++j) {
        root(i, j) = length * singular.vectors(i, j);
        undo(i, j) = length > noise ? singular.vectors(i, j) / length : 0;
      }
    }
  }

  PORTABLE bool kept(int direction) const {
    return rank == p || singular.values[direction] > noise;
  }

  // The factor by which whitening magnifies rounding errors in the factors.
  PORTABLE Real condition() const { return sqrt(squared_norm(undo, p, p)); }

  // T with T'MT = diag(kept).
  PORTABLE Table transform(Arena& arena) const {
    const Table result = transposed(arena, undo, p, p);
    for (int i = 0; i < p; ++i) jaxalloc::scale(result[i], p, scale[i] > 0 ? 1 / scale[i] : 0);
    return result;
  }

  // K with KK' = M, of the kept directions only, unless `whole`.
  PORTABLE Table factor(Arena& arena, bool whole = false) const {
    const Table result = arena.matrix(p, p);
    for (int i = 0; i < p; ++i) {
      if (!whole && !kept(i)) continue;
      for (int j = 0; j < p; ++j) result(j, i) = root(i, j) * scale[j];
    }
    return result;
  }

  // log det M, if M has full rank.
  PORTABLE Real log_determinant() const {
    LogProduct<Real> volume;
    for (int i = 0; i < p; ++i) {
      volume.include(scale[i]);
      volume.include(singular.values ? singular.values[i] : root(i, i));
    }
    return 2 * volume.log();
  }

 private:
  PORTABLE void to_unit_columns(Arena& arena, const Triangle& triangle, const Mean& mean) {
    const Vector<Real> shrink = arena.vector(p);
    add_column_squares(triangle.scaled(), p, p, shrink);
    int nonempty = 0;
    for (int j = 0; j < p; ++j) {
      const Real norm = sqrt(shrink[j]);
      scale[j] = norm * triangle.units()[j];
      shrink[j] = 1 / nonzero(norm);
      finite &= jaxalloc::finite(scale[j]);
      nonempty += scale[j] > 0;
    }
    for (int i = 0; i < p; ++i) {
      for (int n = 0; n * kStrip < p; ++n) {
        chunks(root[i])[n] = chunks(triangle.scaled()[i])[n] * chunks(shrink)[n];
      }
    }
    noise = kRankNoise * mean.epsilon * sqrt(Real(nonempty));
    if (mean.squared) noise = sqrt(noise);
  }

  // True if the inverse is small enough to show that every singular value is above the noise.
  PORTABLE bool invert(Arena& arena) {
    if (plainly_singular()) return false;
    const Table pivoted = arena.matrix(p, p);
    copy(root, p, p, pivoted);
    for (int i = 0; i < p; ++i) {
      pivoted(i, i) = 1 / root(i, i);
      undo(i, i) = 1;
    }
    divide_by_root(pivoted, p, undo, p, undo, true);
    return condition() * noise < 1;
  }
};

// A criterion and prior in whitened coordinates.
template <class V>
struct Basis {
  int p, s;  // s is the number of columns of the target
  Family family;
  bool determinant, full_rank;
  Matrix<V> prior;   // (p, p), in the upper triangle
  Matrix<V> target;  // (p, s), normalised; unused for D
  Vector<V> real;    // (p) 1 for the directions that carry information, else 0
  V rank = {};       // the number of directions that carry information
  V rounding = {};   // the relative error that whitening may have put into a certificate

  PORTABLE Basis(Arena& arena, int p, int s, Family family, bool full_rank)
      : p(p),
        s(s),
        family(family),
        determinant(family == Family::kDeterminant),
        full_rank(full_rank),
        prior(arena.matrix<V>(p, p)),
        target(arena.matrix<V>(is_d() ? 0 : p, s)),
        real(arena.vector<V>(p)) {}

  PORTABLE bool is_d() const { return determinant && full_rank; }
  PORTABLE bool has_kinks() const { return !determinant && family != Family::kTrace; }
  PORTABLE bool is_like(const Basis& other) const {
    return p == other.p && s == other.s && family == other.family && full_rank == other.full_rank;
  }
  PORTABLE int dual_columns() const { return family == Family::kLargestVariance ? min(p, s) : s; }
  // The number of parameters under the determinant; 1 for the trace family.
  PORTABLE Real degree() const { return determinant ? s : 1; }
};

// Makes the whitened target of unit size. Returns the log value that this removed, which is
// infinite if the columns under a determinant are dependent.
PORTABLE inline double normalise_target(Arena& arena, const Basis<Real>& basis) {
  const Arena::Scope scope(arena);
  const int p = basis.p, s = basis.s;
  if (!basis.determinant) {
    const Real size = normalise(basis.target.data, p * basis.target.stride);
    return 2 * __builtin_log(nonzero(size));
  }
  const Table columns = transposed(arena, basis.target, p, s);
  LogProduct<Real> volume;
  for (int j = 0; j < s; ++j) {
    volume.include(normalise(columns[j], p));
    for (int pass = 0; pass < 2; ++pass) {  // once is not enough for nearly dependent columns
      project_out(columns, j, p, columns[j]);
      const Real left = normalise(columns[j], p);
      if (!(left > kRankNoise * kEpsilon)) return kInfinity;
      volume.include(left);
    }
  }
  transpose(columns, s, p, basis.target);
  return -2 * volume.log();
}

// Σ |size_i · row i of T|²: what an error of ε · size² on a matrix's diagonal becomes, over ε.
template <class Size>
PORTABLE Real magnified(Table transform, int p, Size size_of) {
  Real sum = 0;
  for (int i = 0; i < p; ++i) {
    const Real size = size_of(i);
    for (int j = 0; j < p; ++j) sum += (size * transform(i, j)) * (size * transform(i, j));
  }
  return sum;
}

// The allowance for whitening, and for having taken the roots of matrices.
PORTABLE inline Real whitening_error(const Mean& mean, const Spectrum& spectrum, Table transform) {
  const Real error = kWhiteningNoise * kEpsilon * spectrum.condition();
  if (!mean.squared && !mean.squared_prior) return error;
  const auto blurred = [&](int j) {
    Real size = mean.squared ? spectrum.scale[j] : 0;
    for (int l = 0; mean.squared_prior && l < mean.prior.count; ++l) {
      for (int a = 0; a < mean.prior.r; ++a) size = max(size, abs(mean.prior.row(l, a)[j]));
    }
    return size;
  };
  return error + kEpsilon * magnified(transform, spectrum.p, blurred);
}

}  // namespace
}  // namespace jaxalloc
