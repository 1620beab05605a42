// What moving one run does to the criterion, for many moves at once. The twin of
// methods/runs/moves.py.
#pragma once

#include "objective/assess.h"
#include "prepare/scenarios.h"

namespace jaxalloc {
namespace {

constexpr double kRidgePower = 0.45;  // of ε: the updates square its inverse, and must keep digits

inline Real search_ridge() { return __builtin_pow(kEpsilon, kRidgePower); }

// Some candidates, whitened and scaled to one run. Each is a column, so that lanes run across them.
class Shortlist {
 public:
  const int* const places;
  const int size, r;

  Shortlist(Arena& arena, const Scenarios& scenarios, const int* places, int size, int runs)
      : places(places),
        size(size),
        r(scenarios[0].usable.r),
        blocks_(divide_up(size, kBlock)),
        tables_(arena.array<Table>(size_t(scenarios.count) * blocks_ * r)) {
    for (int n = 0; n < scenarios.count; ++n) {
      const int p = scenarios[n].basis.p;
      for (int at = 0; at < blocks_ * r; ++at)
        tables_[n * blocks_ * r + at] = arena.matrix(p, min(size, kBlock));
      const Arena::Scope scope(arena);
      const List list = scenarios[n].usable.at(places, size, arena);
      const Table raw = new_block(arena, p, list);
      for (int first = 0; first < size; first += kBlock) {
        for (int a = 0, count = min(kBlock, size - first); a < r; ++a) {
          gather(list, first, count, a, raw);
          multiply(scenarios[n].transform, raw, {p, p, count}, block(n, first, a));
          scale<Real>(block(n, first, a), p, count, 1 / sqrt(Real(runs)));
        }
      }
    }
  }

  // Row a of the block of candidates that holds `member`.
  Table block(int scenario, int member, int a) const {
    return tables_[(scenario * blocks_ + member / kBlock) * r + a];
  }
  Real entry(int scenario, int member, int a, int j) const {
    return block(scenario, member, a)(j, member % kBlock);
  }

  // Adds `runs` runs at a member to the upper triangle of a scenario's information.
  void add(int scenario, int member, Real runs, int p, Real* row, Table matrix) const {
    for (int a = 0; a < r; ++a) {
      for (int j = 0; j < p; ++j) row[j] = entry(scenario, member, a, j);
      for (int i = 0; i < p; ++i) add_multiple(runs * row[i], row, p, matrix[i]);
    }
  }

 private:
  const int blocks_;
  Table* const tables_;
};

// One scenario's design, with a small ridge that lets the search see past singular ones.
class MoveScorer {
 public:
  Assessment<Real> found;

  MoveScorer(Arena& arena, const Basis<Real>& basis, Table matrix)
      : found(arena, basis),
        basis_(basis),
        p_(basis.p),
        s_(basis.s),
        undo_(arena.matrix(p_, p_)),
        focus_(arena.matrix(p_, s_)) {
    copy(matrix, p_, p_, found.root);
    for (int i = 0; i < p_; ++i) found.root(i, i) += search_ridge();
    found.assess();
    transpose(found.inverse_root(), p_, p_, undo_);
    if (basis.is_d()) return;
    copy(found.focus, p_, s_, focus_);
    scale(focus_, p_, s_, sqrt(basis.degree()));
  }

  // z = U⁻ᵀx and y = B'z, for `count` columns x.
  void project(Table x, int count, Table z, Table y) const {
    multiply(undo_, x, {p_, p_, count}, z, Result::kAssign, Skip::kLowerOfA);
    if (!basis_.is_d()) multiply(focus_, z, {p_, s_, count}, y);
  }

  // Calls take(n, first, gains) with the ratios by which moving a run from leaving[n] to each
  // member from `first` on improves the criterion: its determinant, or its variance. A leaving of
  // −1 adds a run. For candidates of one row only.
  template <class Take>
  void exchanges(Arena& arena, const Shortlist& list, int scenario, const int* leaving, int count,
                 Take take) const {
    const int width = min(list.size, kBlock);
    const Projected out(arena, *this, count), in(arena, *this, width);
    const Table rows = arena.matrix(p_, count);
    const Table cross = arena.matrix(count, width), focused = arena.matrix(count, width);
    Real* const gains = arena.vector(width);
    for (int n = 0; n < count; ++n) {
      for (int j = 0; j < p_ && leaving[n] >= 0; ++j)
        rows(j, n) = list.entry(scenario, leaving[n], 0, j);
    }
    out.set(rows, count);
    for (int first = 0; first < list.size; first += kBlock) {
      const int size = min(kBlock, list.size - first);
      in.set(list.block(scenario, first, 0), size);
      multiply(out.z, in.z, {p_, count, size}, cross);
      if (!basis_.is_d()) multiply(out.y, in.y, {s_, count, size}, focused);
      for (int n = 0; n < count; ++n) {
        ratios(1 - out.d[n], out.e[n], in, chunks(cross[n]), chunks(focused[n]), size,
               chunks(gains));
        take(n, first, gains);
      }
    }
  }

  // Calls take(first, gains) with the ratios, times `factor`, for adding a run at each member.
  template <class Take>
  void additions(Arena& arena, const Shortlist& list, int scenario, Real factor, Take take) const {
    const int width = min(list.size, kBlock), r = list.r;
    const Table z = arena.matrix(r * p_, width), y = arena.matrix(r * s_, width);
    const Matrix<Strip> whole = {arena.array<Strip>(r * r), r};
    const Matrix<Strip> focused = {arena.array<Strip>(r * r), r};
    Real* const gains = arena.vector(width);
    for (int first = 0; first < list.size; first += kBlock) {
      const int size = min(kBlock, list.size - first);
      for (int a = 0; a < r; ++a)
        project(list.block(scenario, first, a), size, z.at(a * p_, 0), y.at(a * s_, 0));
      for (int n = 0; n * kStrip < size; ++n) {
        gram(z, p_, r, n, 1, whole);
        gram(y, basis_.is_d() ? 0 : s_, r, n, 0, focused);
        chunks(gains)[n] = factor * addition(whole, focused, r);
      }
      take(first, gains);
    }
  }

 private:
  // Columns as the design sees them, with d = |z|² and e = |y|².
  struct Projected {
    const MoveScorer& scorer;
    const Table z, y;
    Real *const d, *const e;

    Projected(Arena& arena, const MoveScorer& scorer, int count)
        : scorer(scorer),
          z(arena.matrix(scorer.p_, count)),
          y(arena.matrix(scorer.s_, count)),
          d(arena.vector(count)),
          e(arena.vector(count)) {}

    void set(Table x, int count) const {
      scorer.project(x, count, z, y);
      for (int n = 0; n * kStrip < count; ++n) {
        chunks(d)[n] = Strip{};
        chunks(e)[n] = Strip{};
      }
      add_column_squares(z, scorer.p_, count, d);
      if (!scorer.basis_.is_d()) add_column_squares(y, scorer.s_, count, e);
    }
  };

  // `left` is 1 − d, and `use` is e, of the run that leaves.
  void ratios(Real left, Real use, const Projected& in, const Strip* c, const Strip* f, int size,
              Strip* gains) const {
    const Strip *const d = chunks(in.d), *const e = chunks(in.e);
    const int strips = divide_up(size, kStrip);
    for (int j = 0; j < strips; ++j) gains[j] = (1 + d[j]) * left + c[j] * c[j];
    if (basis_.is_d()) return;
    for (int j = 0; j < strips; ++j) {
      const Strip below = basis_.determinant
                              ? (1 + d[j] - e[j]) * (left + use) + (c[j] - f[j]) * (c[j] - f[j])
                              : gains[j] - left * e[j] - 2 * c[j] * f[j] + (1 + d[j]) * use;
      gains[j] = keep(below > 0, gains[j] / below);
    }
  }

  // The products of r stacked blocks of rows, in strip n, with `diagonal` added.
  static void gram(Table stacked, int rows, int r, int n, Real diagonal, Matrix<Strip> result) {
    for (int a = 0; a < r; ++a) {
      for (int b = 0; b <= a; ++b) {
        Strip sum = all<Strip>(a == b ? diagonal : 0);
        for (int j = 0; j < rows; ++j)
          sum += chunks(stacked[a * rows + j])[n] * chunks(stacked[b * rows + j])[n];
        result(a, b) = sum;
        result(b, a) = sum;
      }
    }
  }

  // From W = I + ZZ' and E = YY': det W over det(W − E), or 1 / (1 − tr W⁻¹E).
  Strip addition(Matrix<Strip> whole, Matrix<Strip> focused, int r) const {
    const bool determinant = basis_.determinant;
    for (int n = 0; determinant && n < r * r; ++n)
      focused.data[n] = whole.data[n] - focused.data[n];
    Strip gain = all<Strip>(1), saved = {};
    for (int a = 0; a < r; ++a) {
      gain *= basis_.is_d() ? whole(a, a) : whole(a, a) / focused(a, a);
      saved += focused(a, a) / whole(a, a);
      for (int b = a + 1; b < r; ++b) {
        const Strip share = whole(b, a) / whole(a, a);
        for (int c = a + 1; c < r; ++c) {
          const Strip other = whole(c, a) / whole(a, a);
          whole(b, c) -= share * whole(a, c);
          focused(b, c) -=
              determinant ? focused(b, a) * focused(a, c) / focused(a, a)
                          : share * focused(a, c) + other * (focused(b, a) - share * focused(a, a));
        }
      }
    }
    return determinant ? gain : keep(saved < 1, 1 / (1 - saved));
  }

  const Basis<Real>& basis_;
  const int p_, s_;
  const Table undo_, focus_;
};

}  // namespace
}  // namespace jaxalloc
