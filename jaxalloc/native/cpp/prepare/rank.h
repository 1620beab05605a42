// Tell columns that really are dependent from a direction that was lost to rounding.
// The twin of methods/prepare/rank.py, which gives the reasons.
#pragma once

#include "prepare/whiten.h"

namespace jaxalloc {
namespace {

constexpr Real kClearGap = 16, kRowAllowance = 4, kMatrixPriorAllowance = 32;
constexpr Real kVectorNoise = 64, kLargestNoise = 1e-2, kLargestLeak = 1e-3;

// The null space of the scaled columns.
class Dependence {
 public:
  bool* const columns;  // (p) the columns that take part in a dependence
  bool proven = true;   // false if a direction may merely have been lost to rounding

  // The spectrum's rank has been resolved.
  STAGE Dependence(Arena& arena, const Mean& mean, const Spectrum& spectrum)
      : columns(arena.array<bool>(spectrum.p)),
        spectrum_(spectrum),
        p_(spectrum.p),
        nullity_(p_ - spectrum.rank),
        vectors_(arena.matrix(nullity_, p_)) {
    if (nullity_ == 0) return;
    const Arena::Scope scope(arena);
    find_columns(mean.epsilon);
    const Singular own = among_columns(arena);
    const Real gap = kClearGap * sqrt(mean.epsilon), clear = mean.squared ? sqrt(gap) : gap;
    Real inverse_squares = 0;
    for (int i = 0, found = 0; i < p_; ++i) {
      const Real length = own.values[i];
      if (length > spectrum.noise) {
        proven &= length > clear;
        inverse_squares += 1 / (length * length);
      } else {
        copy(own.vectors.at(i, 0), 1, p_, vectors_.at(found++, 0));
      }
    }
    noise_ = kVectorNoise * mean.epsilon * sqrt(inverse_squares);
    proven = proven && explained(arena, mean);
  }

  // Whether the combinations K (p, s) can be estimated in spite of the dependence.
  PORTABLE bool spares(Table target, int s) const {
    const View<Real> scale = spectrum_.scale;
    bool inside = proven;
    for (int column = 0; column < s && nullity_ > 0; ++column) {
      Real largest = 0;
      for (int j = 0; j < p_; ++j) {
        inside &= scale[j] > 0 || target(j, column) == 0;
        largest = max(largest, abs(target(j, column) / nonzero(scale[j])));
      }
      for (int n = 0; n < nullity_; ++n) {
        Real outside = 0;
        for (int j = 0; j < p_; ++j) {
          outside += vectors_(n, j) * (target(j, column) / nonzero(scale[j]));
        }
        inside &= abs(outside) <= min(noise_, kLargestLeak) * largest;
      }
    }
    return inside;
  }

 private:
  PORTABLE void find_columns(Real epsilon) {
    const Real least = min(kVectorNoise * epsilon * spectrum_.condition(), kLargestNoise);
    for (int j = 0; j < p_; ++j) {
      Real reach = 0;
      for (int i = 0; i < p_; ++i) {
        const Real entry = spectrum_.singular.vectors(i, j);
        reach += spectrum_.kept(i) ? 0 : entry * entry;
      }
      columns[j] = sqrt(reach) > least;
    }
  }

  // The spectrum with unit vectors in place of the independent columns, if that keeps the rank.
  PORTABLE Singular among_columns(Arena& arena) const {
    const Table alone = arena.matrix(p_, 2 * p_);
    for (int j = 0; j < p_; ++j) {
      for (int i = 0; i < p_ && columns[j]; ++i) alone(j, i) = spectrum_.root(i, j);
      alone(j, p_ + j) = !columns[j];
    }
    const Singular own = singular_values(arena, alone, p_, 2 * p_);
    int rank = 0;
    for (int i = 0; i < p_; ++i) rank += own.values[i] > spectrum_.noise;
    return rank == spectrum_.rank ? own : spectrum_.singular;
  }

  // Whether the rows' residuals along the vectors are no larger than their own rounding.
  STAGE bool explained(Arena& arena, const Mean& mean) const {
    Real rounding = mean.squared ? sqrt(mean.epsilon) : mean.epsilon;
    if (mean.squared_prior && !mean.squared) rounding *= kMatrixPriorAllowance;
    const Table null = arena.matrix(nullity_, p_), error = arena.matrix(p_, nullity_);
    const Vector<Real> sizes = arena.vector(nullity_);
    for (int n = 0; n < nullity_; ++n) {
      for (int j = 0; j < p_; ++j) {
        null(n, j) = vectors_(n, j) / nonzero(spectrum_.scale[j]);
        sizes[n] += abs(vectors_(n, j));
      }
    }
    // The vectors have errors of their own, which show as a residual inside the columns' span.
    double* const along = arena.array<double>(size_t(p_) * nullity_);
    for_residuals(arena, mean, null, [&](const Block& block) {
      for (int i = 0; i < p_; ++i) {
        for (int n = 0; n < nullity_; ++n) {
          along[i * nullity_ + n] +=
              block.share * dot(block.whitened[i], block.residuals[n], block.count);
        }
      }
    });
    for (int i = 0; i < p_; ++i) {
      for (int n = 0; n < nullity_; ++n) error(i, n) = along[i * nullity_ + n];
    }
    double* const squares = arena.array<double>(nullity_);
    bool within = true;
    for_residuals(arena, mean, null, [&](const Block& block) {
      multiply(error, block.whitened, {p_, nullity_, block.count}, block.residuals,
               Result::kSubtract);
      for (int n = 0; n < nullity_; ++n) {
        squares[n] += block.share * dot(block.residuals[n], block.residuals[n], block.count);
        within &= largest_excess(block, n, null[n], sizes[n], kRowAllowance * rounding) <= 0;
      }
    });
    for (int n = 0; n < nullity_; ++n) within &= sqrt(squares[n]) <= rounding * sizes[n];
    return within;
  }

  // Rows of candidates or of the prior, each as a column.
  struct Block {
    Table rows, whitened, residuals;
    int count;
    double share;
  };

  template <class Visit>
  PORTABLE void for_residuals(Arena& arena, const Mean& mean, Table null, Visit visit) const {
    const Arena::Scope scope(arena);
    const Table transform = spectrum_.transform(arena);
    const int width = min(max(mean.candidates.count, mean.prior.count), kBlock);
    Block block = {arena.matrix(p_, width), arena.matrix(p_, width), arena.matrix(nullity_, width)};
    const auto over = [&](const List& list, double share) {
      for (int first = 0; first < list.count; first += kBlock) {
        block.count = min(kBlock, list.count - first);
        block.share = share;
        for (int a = 0; a < list.r; ++a) {
          gather(list, first, block.count, a, block.rows);
          multiply(transform, block.rows, {p_, p_, block.count}, block.whitened);
          for (int n = 0; n < nullity_; ++n) precise_product(block, null[n], block.residuals[n]);
          visit(block);
        }
      }
    };
    over(mean.candidates, 1.0 / max(mean.candidates.count, 1));
    over(mean.prior, 1);
  }

  // Ogita, Rump and Oishi's compensated product, which is as good as one in twice the precision.
  PORTABLE void precise_product(const Block& block, View<Real> vector, Vector<Real> result) const {
    for (int n = 0; n * kStrip < block.count; ++n) {
      Strip sum = {}, lost = {};
      for (int j = 0; j < p_; ++j) {
        if (vector[j] == 0) continue;
        const Strip entry = chunks(block.rows[j])[n], term = fused(entry, vector[j], Strip{});
        const Strip next = sum + term, taken = next - sum;
        lost += fused(entry, vector[j], -term) + ((sum - (next - taken)) + (term - taken));
        sum = next;
      }
      chunks(result)[n] = sum + lost;
    }
  }

  // The most by which one row's residual along null vector n passes what that row allows.
  PORTABLE Real largest_excess(const Block& block, int n, View<Real> vector, Real size,
                               Real allowance) const {
    Strip excess = {};
    for (int at = 0; at * kStrip < block.count; ++at) {
      Strip own = {};
      for (int j = 0; j < p_; ++j) {
        own += abs(chunks(block.rows[j])[at] * vector[j]);
        own += abs(chunks(block.whitened[j])[at]) * size;
      }
      excess = max(excess, abs(chunks(block.residuals[n])[at]) - allowance * own);
    }
    return largest_of(excess);
  }

  const Spectrum& spectrum_;
  const int p_, nullity_;
  const Table vectors_;  // an orthonormal basis, in rows
  Real noise_ = 0;       // the error in the vectors' entries
};

}  // namespace
}  // namespace jaxalloc
