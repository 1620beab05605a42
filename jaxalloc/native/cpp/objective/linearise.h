// The linear algebra of a derivative, computed at a design. The twin of
// methods/objective/linearise.py.
#pragma once

#include "objective/evaluate.h"

namespace jaxalloc {
namespace {

// Tilts a root of M⁺, in the rows of `own`, along M's null space until it gives the dual.
inline void tilt(Arena& arena, const Singular& eigen, Real noise, Table dual, int p, int s,
                 Table own) {
  const Table along = product(arena, transposed(arena, eigen.vectors, p, p), dual, {p, p, s});
  const Table inside = arena.matrix(p, s);
  for (int i = 0; i < p; ++i) {
    if (!(eigen.values[i] > noise)) continue;
    add_multiple(sqrt(eigen.values[i]), along[i], s, inside[i]);
    scale(along[i], s, Real{0});
  }
  const Table outside = product(arena, along, eigen.vectors, {p, s, p});
  const Table gram = product(arena, inside, inside, {p, s, s});
  const PseudoInverse inverse(arena, gram, s, sqrt(squared_norm(gram, s, s)));
  for (int i = 0; i < p; ++i) inverse.apply(inside[i]);
  multiply(transposed(arena, inside, p, s), outside, {s, p, p}, own, Result::kAdd);
}

// T with T'MT the identity on the range of M. It stays zero for a problem that has failed.
inline void own_transform(const OwnTransform<Real>& call, int64_t index, Arena& arena) {
  const Prepared problem(arena, call.problems, index, Prepared::kJudge);
  if (problem.fault == kInvalidInput || !problem.transform.data) return;
  const int p = problem.basis.p;
  const Table matrix = information_at_init(arena, problem);
  const Real noise = kNullEigenvalue * kEpsilon * trace(matrix, p);

  const Table root = arena.matrix(p, p), own = arena.matrix(p, p);  // its rows become T's columns
  copy(matrix, p, p, root);
  for (int i = 0; i < p; ++i) {
    own(i, i) = problem.basis.real[i];
    root(i, i) += 1 - own(i, i);
  }
  cholesky(root, p, arena);
  divide_by_root(root, p, own, p, own, true);
  if (!(noise * squared_norm(own, p, p) < 1)) {
    const Singular eigen = singular_values(arena, matrix, p, p);
    copy(eigen.vectors, p, p, own);
    for (int i = 0; i < p; ++i)
      scale(own[i], p, eigen.values[i] > noise ? 1 / sqrt(eigen.values[i]) : 0);
    if (const int s = call.dual_columns) {
      const Table dual = table_of(arena, call.dual[index], p, s, s);
      tilt(arena, eigen, noise, product(arena, problem.factor, dual, {p, p, s}), p, s, own);
    }
  }
  const Table transform = problem.unwhitened(arena, transposed(arena, own, p, p), p);
  store(transform, p, p, call.transform[index], call.problems.candidates.p);
}

inline void centre(Real* array, int length) {
  double sum = 0;
  for (int l = 0; l < length; ++l) sum += array[l];
  for (int l = 0; l < length; ++l) array[l] -= Real(sum / length);
}

// An optimum in its own coordinates, on its free weights.
struct Linearised {
  List free;
  Table transform, slope;
  bool determinant;
};

// Overwrites each of the n `pulls` with (ΠHΠ)⁺ times it, through the Hessian itself.
inline void respond_directly(Arena& arena, const Linearised& optimum, Table pulls, int n) {
  const List& free = optimum.free;
  const int p = free.p, count = free.count, k = round_up(count, kStrip), columns = free.r * k;
  const Table gathered = arena.matrix(p, columns), hessian = arena.matrix(k, k);
  for (int a = 0; a < free.r; ++a) gather(free, 0, count, a, gathered.at(0, a * k));
  const Table z = product(arena, optimum.transform, gathered, {p, p, columns});
  const PivotedRoot focus(arena, optimum.slope, p, kEpsilon * trace(optimum.slope, p));
  const int s = focus.rank;
  const Table y = optimum.determinant && s == p  // the slope is a projection
                      ? z
                      : product(arena, transposed(arena, focus.rows, s, p), z, {p, s, columns});
  Curvature<Real>{z, y, p, s, free.r, k, Real(optimum.determinant), 1}.write(arena, hessian);
  symmetrise(hessian, count);
  const Real size = sqrt(squared_norm(hessian, count, count));
  for (int i = 0; i < count; ++i) centre(hessian[i], count);
  const Table projected = transposed(arena, hessian, count, count);
  for (int i = 0; i < count; ++i) centre(projected[i], count);
  const PseudoInverse inverse(arena, projected, count, size);
  for (int pull = 0; pull < n; ++pull) inverse.apply(pulls[pull]);
}

// ΠHΠ = GG', where a row of G holds the scaled entries of a candidate's information, less their
// mean. So (ΠHΠ)⁺ = G (G'G)⁺² G'. G is built a block at a time, and never stored.
class HessianFactor {
 public:
  HessianFactor(Arena& arena, const Linearised& optimum)
      : arena_(arena),
        free_(optimum.free),
        p_(free_.p),
        width_(p_ * (p_ + 1) / 2),
        scales_(arena.vector(width_)),
        mean_(arena.vector(width_)) {
    const Singular eigen = singular_values(arena, optimum.slope, p_, p_);
    const Table axes = transposed(arena, eigen.vectors, p_, p_);
    transform_ = product(arena, transposed(arena, optimum.transform, p_, p_), axes, {p_, p_, p_});
    for (int i = 0, entry = 0; i < p_; ++i) {
      for (int j = i; j < p_; ++j) {
        const Real a = eigen.values[i], b = eigen.values[j];
        const Real stiffness = a + b - (optimum.determinant ? a * b : 0);
        scales_[entry++] = sqrt(max(stiffness, Real{0}) * (i == j ? 1 : 2));
      }
    }
    const Table ones = arena.matrix(1, free_.count);
    for (int l = 0; l < free_.count; ++l) ones(0, l) = Real(1) / free_.count;
    add_multiple(Real{1}, lift(ones, 1)[0], width_, mean_);
  }

  void respond(Table pulls, int n) const {
    const Table gram = arena_.matrix(width_, width_);
    for_blocks([&](int, int count, Table rows) {
      multiply(rows, rows, {count, width_, width_}, gram, Result::kAdd, Skip::kLowerResult);
    });
    symmetrise(gram, width_);
    const Real size =
        sqrt(squared_norm(gram, width_, width_)) + free_.count * dot(mean_, mean_, width_);
    const PseudoInverse inverse(arena_, gram, width_, size);
    const auto solved = [&](Table right) {
      const Table lifted = lift(right, n);
      for (int pull = 0; pull < n; ++pull) {
        inverse.apply(lifted[pull]);
        inverse.apply(lifted[pull]);
      }
      return lifted;
    };
    // Inverting twice costs digits, which one refinement wins back.
    const Table moves = arena_.matrix(n, free_.count);
    add_lowered(solved(pulls), n, 1, moves);
    add_lowered(lift(moves, n), n, -1, pulls);
    add_lowered(solved(pulls), n, 1, moves);
    copy(moves, n, free_.count, pulls);
  }

 private:
  // Calls visit(first, count, rows of G).
  template <class Visit>
  void for_blocks(Visit visit) const {
    const Arena::Scope scope(arena_);
    const Table z = arena_.matrix(free_.r * kBlock, p_), rows = arena_.matrix(kBlock, width_);
    int* const positions = arena_.array<int>(kBlock);
    for (int first = 0; first < free_.count; first += kBlock) {
      List block = free_;
      block.positions = positions;
      block.count = min(kBlock, free_.count - first);
      for (int l = 0; l < block.count; ++l) positions[l] = free_.position(first + l);
      whiten_rows(arena_, block, transform_, kBlock, z);
      for (int l = 0; l < block.count; ++l) {
        Real* const row = rows[l];
        for (int entry = 0; entry < width_; ++entry) row[entry] = 0;
        for (int a = 0; a < free_.r; ++a) {
          const Real* const x = z[a * kBlock + l];
          for (int i = 0, entry = 0; i < p_; entry += p_ - i, ++i) {
            for (int j = i; j < p_; ++j) row[entry + j - i] += x[i] * x[j];
          }
        }
        for (int entry = 0; entry < width_; ++entry)
          row[entry] = row[entry] * scales_[entry] - mean_[entry];
      }
      visit(first, block.count, rows);
    }
  }

  // G' times each of n vectors.
  Table lift(Table vectors, int n) const {
    const Table lifted = arena_.matrix(n, width_), part = arena_.matrix(kBlock, n);
    for_blocks([&](int first, int count, Table rows) {
      transpose(vectors.at(0, first), n, count, part);
      multiply(part, rows, {count, n, width_}, lifted, Result::kAdd);
    });
    return lifted;
  }

  void add_lowered(Table lifted, int n, Real sign, Table vectors) const {
    for_blocks([&](int first, int count, Table rows) {
      for (int pull = 0; pull < n; ++pull) {
        for (int l = 0; l < count; ++l)
          vectors(pull, first + l) += sign * dot(rows[l], lifted[pull], width_);
      }
    });
  }

  Arena& arena_;
  const List free_;
  const int p_, width_;
  Real *const scales_, *const mean_;
  Table transform_;
};

inline void respond(const Respond<Real>& call, int64_t index, Arena& arena) {
  const int p = call.candidates.p, k = call.candidates.k, n = call.pull_count;
  const List free = present(arena, call.candidates, index, p);
  if (free.count < 2) return;
  const int rank = p * (p + 1) / 2;
  const Linearised optimum = {free, table_of(arena, call.transform[index], p, p, p),
                              table_of(arena, call.slope[index], p, p, p), call.determinant};
  const Table pulls = arena.matrix(n, free.count);
  const auto each_entry = [&](auto visit) {
    for (int pull = 0; pull < n; ++pull) {
      for (int l = 0; l < free.count; ++l)
        visit(pulls(pull, l), ptrdiff_t{pull} * k + free.position(l));
    }
  };
  each_entry([&](Real& entry, ptrdiff_t at) { entry = call.pulls[index][at]; });
  for (int pull = 0; pull < n; ++pull) centre(pulls[pull], free.count);
  if (free.count <= min(2 * rank, kLargestSet)) {
    respond_directly(arena, optimum, pulls, n);
  } else if (rank <= kLargestSet) {
    HessianFactor(arena, optimum).respond(pulls, n);
  } else {
    scale(pulls, n, free.count, kNaN);
  }
  for (int pull = 0; pull < n; ++pull) centre(pulls[pull], free.count);
  each_entry([&](Real entry, ptrdiff_t at) { call.moves[index][at] = entry; });
}

}  // namespace
}  // namespace jaxalloc
