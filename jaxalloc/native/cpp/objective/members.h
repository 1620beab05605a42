// The small problem of one round, and the assessment of designs on it.
#pragma once

#include "algebra/fused.h"
#include "objective/assess.h"

namespace jaxalloc {
namespace {

// Constraints on the members: rows · w + offsets <= 0, or = 0 where `equal` is 1.
template <class V>
struct MemberConstraints {
  const int m;
  const Matrix<V> rows;  // (m, k)
  const Vector<V> offsets, sizes, equal;
  V penalty = all<V>(1);         // what one unit of violation costs
  V floors_penalty = all<V>(1);  // the same for a floor

  PORTABLE MemberConstraints(Arena& arena, int m, int k)
      : m(m),
        rows(arena.matrix<V>(m, k)),
        offsets(arena.vector<V>(m)),
        sizes(arena.vector<V>(m)),
        equal(arena.vector<V>(m)) {}
};

// A few whitened candidates with their bounds: what the interior-point method works on.
template <class V>
struct Members {
  const int k, r;  // k includes padding, whose rows and bounds are zero
  const bool capped;
  Basis<V> basis;
  const Matrix<V> rows;  // (r k, p); row a of candidate l is at a k + l
  const Vector<V> lower, upper;
  const Vector<V> init;  // all zero if there is none
  MemberConstraints<V> constraints;
  V target_columns;         // a lane may have fewer than `basis.s`, and zeros for the rest
  bool may_be_singular;     // the optimal M, in some scenario
  bool wants_dual = false;  // for the other candidates' sensitivities, or for the caller
  V total = {}, tol = {};
  V max_iter = all<V>(-1);  // negative in a lane without a problem

  // The basis is left blank, with the sizes and the family of `like`.
  STAGE Members(Arena& arena, int count, int r, bool capped, const Basis<Real>& like, int m = 0)
      : k(round_up(count, kAlone<V> ? kStrip : kTile)),
        r(r),
        capped(capped),
        basis(arena, like.p, like.s, like.family, like.full_rank),
        rows(arena.matrix<V>(r * k, like.p)),
        lower(arena.vector<V>(k)),
        upper(arena.vector<V>(k)),
        init(arena.vector<V>(k)),
        constraints(arena, m, k),
        target_columns(all<V>(like.s)),
        may_be_singular(!like.full_rank) {}
};

// The assessment of designs on a round's members.
template <class V>
class Assessor {
 public:
  static constexpr bool kHasCones = false;

  Assessment<V> found;
  const Vector<V> sensitivities;  // (k)

  STAGE Assessor(Arena& arena, const Members<V>& members)
      : found(arena, members.basis),
        sensitivities(arena.vector<V>(members.k)),
        members_(members),
        p_(members.basis.p),
        s_(members.basis.s),
        count_(members.r * members.k),
        columns_(arena.matrix<V>(kAlone<V> ? p_ : 0, count_)),
        weighted_(arena.matrix<V>(count_, kAlone<V> ? p_ : kTile)),
        z_(arena.matrix<V>(p_, count_)),
        y_(members.basis.is_d() ? z_ : arena.matrix<V>(s_, count_)) {
    if (kAlone<V>) transpose(members.rows, count_, p_, columns_);
  }

  PORTABLE int dual_rows() const { return p_; }
  PORTABLE int dual_columns() const { return s_; }
  PORTABLE Matrix<V> z() const { return z_; }
  PORTABLE Matrix<V> y() const { return y_; }

  STAGE void assess(View<V> weights) {
    inform(weights);
    found.assess();
    project();
  }

  // Sets `found.root` to M.
  PORTABLE void inform(View<V> weights) const {
    found.reset();
    add_information(weights, found.root);
  }

  // Once M is assessed, this finds z, y and the sensitivities.
  PORTABLE void project() {
    const int k = members_.k;
    for (int l = 0; l < k; ++l) sensitivities[l] = V{};
    divide_rows();
    if (members_.basis.is_d()) return scale(sensitivities, k, all<V>(Real(1) / p_));
    multiply(found.focus, z_, {p_, s_, count_}, y_, Result::kAssign);
    for (int first = 0; first < count_; first += k)
      add_column_squares(y_.at(0, first), s_, k, sensitivities);
  }

  // The upper triangle of the loss's Hessian at the last design.
  STAGE void curvature(Arena& arena, Matrix<V> hessian) const {
    const Basis<V>& basis = members_.basis;
    const Real discount = basis.determinant ? s_ : 0, unit = basis.is_d() ? Real(1) / p_ : 1;
    Curvature<V>{z_, y_, p_, s_, members_.r, members_.k, discount, unit}.write(arena, hessian);
  }

  // Adds to the upper triangle of `matrix`. The weights may be negative.
  PORTABLE void add_information(View<V> weights, Matrix<V> matrix) const {
    const int k = members_.k;
    if constexpr (!kAlone<V>) {
      jaxalloc::inform<true>(members_.rows, k, members_.r, p_, weights, weighted_, matrix);
    } else {
      for (int n = 0; n < count_; ++n) {
        for (int j = 0; j * kStrip < p_; ++j)
          chunks(weighted_[n])[j] = weights[n % k] * chunks(members_.rows[n])[j];
      }
      for (int first = 0; first < count_; first += kTermsAtOnce) {
        const Shape shape = {min(kTermsAtOnce, count_ - first), p_, p_};
        multiply(members_.rows.at(first, 0), weighted_.at(first, 0), shape, matrix, Result::kAdd,
                 Skip::kLowerResult);
      }
    }
  }

 private:
  // z = U⁻ᵀx. For D, the sum of its squares goes into the sensitivities.
  PORTABLE void divide_rows() const {
    const int k = members_.k;
    const bool is_d = members_.basis.is_d();
    if constexpr (kAlone<V>) divide_by_root(found.root, p_, columns_, count_, z_);
    for (int first = 0; first < count_; first += k) {
      if constexpr (kAlone<V>) {
        if (is_d) add_column_squares(z_.at(0, first), p_, k, sensitivities);
      } else {
        for (int l = 0; l < k; l += kTile) {
          const Matrix<V> x = members_.rows.at(first + l, 0);
          V norms[kTile] = {};
          solve_tile(
              found.root, 0, p_, [=](int i, int j) { return x(j, i); }, z_.at(0, first + l), norms);
          if (is_d) unrolled<kTile>([&](int j) { sensitivities[l + j] += norms[j]; });
        }
      }
    }
  }

  const Members<V>& members_;
  const int p_, s_, count_;
  const Matrix<V> columns_, weighted_, z_, y_;
};

PORTABLE inline void copy_to_lane(View<Real> from, int length, Vector<Lanes> to, int lane) {
  for (int j = 0; j < length; ++j) to[j][lane] = from[j];
}

// Copies the whitened candidates and basis of one problem into a lane.
PORTABLE inline void put_model_in_lane(const Members<Real>& one, int count, Members<Lanes>& all,
                                       int lane) {
  const int p = one.basis.p;
  for (int a = 0; a < one.r; ++a) {
    for (int l = 0; l < count; ++l)
      copy_to_lane(one.rows[a * one.k + l], p, all.rows[a * all.k + l], lane);
  }
  for (int i = 0; i < p; ++i) {
    copy_to_lane(one.basis.prior[i] + i, p - i, all.basis.prior[i] + i, lane);
    if (!one.basis.is_d())
      copy_to_lane(one.basis.target[i], one.basis.s, all.basis.target[i], lane);
  }
  copy_to_lane(one.basis.real, p, all.basis.real, lane);
  all.target_columns[lane] = one.target_columns;
  all.basis.rank[lane] = one.basis.rank;
  all.basis.rounding[lane] = one.basis.rounding;
}

// Copies one problem into a lane: its model, bounds, constraints and settings.
PORTABLE inline void put_in_lane(const Members<Real>& one, int count, Members<Lanes>& all,
                                 int lane) {
  put_model_in_lane(one, count, all, lane);
  copy_to_lane(one.lower, count, all.lower, lane);
  copy_to_lane(one.upper, count, all.upper, lane);
  copy_to_lane(one.init, count, all.init, lane);
  all.wants_dual |= one.wants_dual;
  all.total[lane] = one.total;
  all.tol[lane] = one.tol;
  all.max_iter[lane] = one.max_iter;
  const int m = one.constraints.m;
  for (int j = 0; j < m; ++j)
    copy_to_lane(one.constraints.rows[j], count, all.constraints.rows[j], lane);
  copy_to_lane(one.constraints.offsets, m, all.constraints.offsets, lane);
  copy_to_lane(one.constraints.sizes, m, all.constraints.sizes, lane);
  copy_to_lane(one.constraints.equal, m, all.constraints.equal, lane);
  all.constraints.penalty[lane] = one.constraints.penalty;
}

}  // namespace
}  // namespace jaxalloc
