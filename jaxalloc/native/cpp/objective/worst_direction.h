// E in one scenario: a level t with slacks S = M − tB nonnegative definite, and duals Z. The twin
// of `WorstDirection` and `Semidefinite` in methods/objective/worst_variance.py.
//
// All matrices here are whole, not triangles. A step is ΔZ = (T − Z ΔS) S⁻¹ − Z for targets T, made
// symmetric: the HKM direction.
#pragma once

#include "algebra/eigenvalue.h"
#include "objective/cone.h"
#include "objective/members.h"

namespace jaxalloc {
namespace {

constexpr Real kLeastLevel =
    0.5;  // a step keeps about this share of t, whose logarithm is the score
constexpr Real kLengthError = 1e-3;  // the longest step is found to about this share
constexpr Real kFullStep = 0.9;      // a shrinkage below this allows the whole step
constexpr Real kLevelNoise = 4;  // eliminating the level errs by this many ε of what it takes out

template <class V>
class WorstDirection : public Cone<V> {
  using Cone<V>::at_, Cone<V>::next_, Cone<V>::change_, Cone<V>::k_;

 public:
  V score = {}, rounding = {};
  FlagsOf<V> trusted = {};

  STAGE WorstDirection(Arena& arena, const Members<V>& members)
      : Cone<V>(arena, members.basis.p, members.basis.p, members.k),
        members_(members),
        assessor_(arena, members_),
        p_(members.basis.p),
        count_(members.r * members.k),
        columns_(arena.matrix<V>(p_, count_)),
        by_duals_(arena.matrix<V>(p_, count_)),
        by_slacks_(arena.matrix<V>(p_, count_)),
        matrix_(square(arena)),
        metric_(square(arena)),
        undo_slacks_(square(arena)),
        undo_duals_(square(arena)),
        inverse_(square(arena)),
        extra_drive_(square(arena)),
        unit_push_(arena.vector<V>(k_)) {
    this->order = all<V>(p_);
    transpose(members.rows, count_, p_, columns_);
    transpose(members.basis.target, p_, p_, matrix_);
    times(matrix_, matrix_, metric_);
  }

  PORTABLE V level() const { return logarithm(at_.level); }
  PORTABLE V barrier() const { return barrier_; }

  STAGE void assess(Arena& arena, View<V> weights) {
    const Arena::Scope scope(arena);
    Assessment<V>& found = assessor_.found;
    assessor_.inform(weights);
    copy(found.root, p_, p_, matrix_);
    symmetrise(matrix_, p_);
    found.assess();
    const V share = largest_eigenvalue(arena, product(arena, found.focus, found.focus), p_);
    score = found.score - logarithm(share);
    rounding = found.rounding / share + members_.basis.rounding;
    trusted = found.trusted & finite(score);
  }

  // Makes the slacks fit the design exactly.
  STAGE void seat(Arena& arena, bool first, V depth) {
    const Arena::Scope scope(arena);
    if (first) next_.level = exp(score) / (1 + depth);
    at_.level = next_.level;
    copy(matrix_, p_, p_, at_.slacks);
    add(-at_.level, metric_, at_.slacks);
    const Matrix<V> root = factorised(arena, at_.slacks, undo_slacks_);
    divide_by_root(root, p_, columns_, count_, by_slacks_);
    times(undo_slacks_, undo_slacks_, inverse_);
    LogProduct<V> reciprocal;
    for (int i = 0; i < p_; ++i) reciprocal.include(root(i, i));
    barrier_ = -2 * reciprocal.log();
    if (first) copy(inverse_, p_, p_, next_.duals);
  }

  // Scales the duals so that t <Z, B> is `worth`.
  STAGE void weigh(V worth) {
    worth_ = worth;
    copy(next_.duals, p_, p_, at_.duals);
    scale(at_.duals, p_, p_, worth / (at_.level * inner(next_.duals, metric_)));
  }

  // The trace that the duals stand for. Returns its score, adds `emphasis` times its
  // sensitivities, and writes its dual times the root of that.
  STAGE V blend(Arena& arena, V emphasis, Vector<V> sensitivities, Matrix<V> dual, Vector<V>) {
    const Arena::Scope scope(arena);
    const Matrix<V> root = factorised(arena, at_.duals, undo_duals_);
    for (int i = 0; i < p_; ++i) {
      for (int j = 0; j < p_; ++j) dual(j, i) = j > i ? V(root(i, j)) : V{};
      dual(i, i) = 1 / root(i, i);
    }
    multiply(dual, columns_, {p_, p_, count_}, by_duals_);
    const V held = inner(at_.duals, matrix_);
    scale(dual, p_, p_, sqrt(emphasis / held));
    const Vector<V> own = arena.vector<V>(k_);
    add_products(by_duals_, by_duals_, own);
    add_multiple<V>(emphasis / held, own, k_, sensitivities);
    return logarithm(held * at_.level / worth_);
  }

  // Adds to the upper triangle of `hessian`, and adds the unit push to `centring`.
  STAGE void eliminate(Arena& arena, Matrix<V> hessian, Vector<V> centring) {
    const Arena::Scope scope(arena);
    const Vector<V> gradient = this->gradient;
    const Matrix<V> border = product(arena, product(arena, metric_, at_.duals), inverse_);
    scale(border, p_, p_, at_.level);
    const V stiffness = at_.level * inner(border, metric_) + worth_;
    this->compliance = 1 / stiffness;
    for (int l = 0; l < k_; ++l) gradient[l] = V{};
    add_pairings(arena, border, gradient);
    scale(gradient, k_, this->compliance);

    Curvature<V>{by_duals_, by_slacks_, p_, p_, members_.r, k_, 0, 0.5}.add(arena, all<V>(1),
                                                                            hessian);
    for (int l = 0; l < k_; ++l) {
      const int left = l / kSpan<V> * kSpan<V>;
      add_multiple<V>(-stiffness * gradient[l], gradient + left, k_ - left, hessian[l] + left);
      hessian(l, l) += kLevelNoise * kEpsilon * stiffness * gradient[l] * gradient[l];
    }

    this->unit_load = at_.level * inner(inverse_, metric_);
    this->extra_load = V{};
    this->each_entry([&](int i, int j) { extra_drive_(i, j) = V{}; });
    for (int l = 0; l < k_; ++l) unit_push_[l] = -this->unit_load * gradient[l];
    add_products(by_slacks_, by_slacks_, unit_push_);
    add_multiple<V>(all<V>(1), unit_push_, k_, centring);
  }

  // The level's change when the weights take this course, and it is to have this worth.
  STAGE void follow(const Course<V>& course, V worth) {
    const V lift = this->lift(course, worth);
    this->rise = dot<V>(this->gradient, course.moves, k_) + lift;
    this->barrier_slope = dot<V>(unit_push_, course.moves, k_) - lift * this->unit_load;
    change_.level = this->rise * at_.level;
  }

  // Finds the rest of that change, and the inverses of the longest steps that stay inside.
  STAGE Both<V> shrinkage(Arena& arena, const Course<V>& course) const {
    const Arena::Scope scope(arena);
    this->each_entry([&](int i, int j) { change_.slacks(i, j) = -change_.level * metric_(i, j); });
    assessor_.add_information(course.moves, change_.slacks);
    symmetrise(change_.slacks, p_);
    const Matrix<V> spent = product(arena, product(arena, change_.slacks, at_.duals), inverse_);
    add(-course.share, extra_drive_, spent);
    this->each_entry([&](int i, int j) {
      const V after = course.target * inverse_(i, j) - (spent(i, j) + spent(j, i)) / 2;
      change_.duals(i, j) = after - at_.duals(i, j);
    });
    const V of_slacks = shrinkage_of(arena, change_.slacks, undo_slacks_);
    return {max(of_slacks, -this->rise / (1 - kLeastLevel)),
            shrinkage_of(arena, change_.duals, undo_duals_)};
  }

  // Takes that change for the predictor, and adds the extra push to `correction`.
  STAGE void correct(Arena& arena, Vector<V> correction) {
    const Arena::Scope scope(arena);
    times(product(arena, change_.slacks, change_.duals), inverse_, extra_drive_);
    scale(extra_drive_, p_, p_, all<V>(-1));
    this->extra_load = at_.level * inner(extra_drive_, metric_);
    add_pairings(arena, extra_drive_, correction);
    add_multiple<V>(-this->extra_load, this->gradient, k_, correction);
  }

 private:
  PORTABLE Matrix<V> square(Arena& arena) const { return arena.matrix<V>(p_, p_); }

  // a'b.
  PORTABLE void times(Matrix<V> a, Matrix<V> b, Matrix<V> result) const {
    multiply(a, b, {p_, p_, p_}, result);
  }
  PORTABLE Matrix<V> product(Arena& arena, Matrix<V> a, Matrix<V> b) const {
    const Matrix<V> result = square(arena);
    times(a, b, result);
    return result;
  }

  PORTABLE void add(V factor, Matrix<V> a, Matrix<V> sum) const {
    for (int i = 0; i < p_; ++i) add_multiple<V>(factor, a[i], p_, sum[i]);
  }

  PORTABLE V inner(Matrix<V> a, Matrix<V> b) const {
    V sum = {};
    for (int i = 0; i < p_; ++i) sum += dot<V>(a[i], b[i], p_);
    return sum;
  }

  // Returns U with U'U = a, and sets `undo` to U⁻ᵀ.
  STAGE Matrix<V> factorised(Arena& arena, Matrix<V> a, Matrix<V> undo) const {
    const Matrix<V> root = square(arena), lower = square(arena);
    copy(a, p_, p_, root);
    cholesky(root, p_, arena);
    for (int i = 0; i < p_; ++i) lower(i, i) = all<V>(1);
    divide_by_root(root, p_, lower, p_, lower, true);
    copy(lower, p_, p_, undo);
    return root;
  }

  // Adds, for each candidate, the products of its columns in a and in b.
  STAGE void add_products(Matrix<V> a, Matrix<V> b, Vector<V> sums) const {
    for (int first = 0; first < count_; first += k_) {
      for (int l = 0; l * kSpan<V> < k_; ++l) {
        Chunk<V> sum = chunks(sums)[l];
        for (int i = 0; i < p_; ++i) sum += chunks(a[i] + first)[l] * chunks(b[i] + first)[l];
        chunks(sums)[l] = sum;
      }
    }
  }

  // Adds <A_l, a> for each candidate.
  STAGE void add_pairings(Arena& arena, Matrix<V> a, Vector<V> sums) const {
    const Matrix<V> images = arena.matrix<V>(p_, count_);
    multiply(a, columns_, {p_, p_, count_}, images);
    add_products(images, columns_, sums);
  }

  // The largest eigenvalue of −undo · change · undo'.
  STAGE V shrinkage_of(Arena& arena, Matrix<V> change, Matrix<V> undo) const {
    const Matrix<V> turned = square(arena), half = square(arena), relative = square(arena);
    transpose(undo, p_, p_, turned);
    multiply(change, turned, {p_, p_, p_}, half, Result::kSubtract, Skip::kLowerOfB);
    multiply(turned, half, {p_, p_, p_}, relative, Result::kAssign, Skip::kLowerOfA);
    return largest_eigenvalue(arena, relative, p_, kLengthError, kFullStep);
  }

  const Members<V> members_;
  Assessor<V> assessor_;
  const int p_, count_;
  const Matrix<V> columns_;                   // (p, r k) the candidates' rows x
  const Matrix<V> by_duals_, by_slacks_;      // Wx and U⁻ᵀx, where W'W = Z and U'U = S
  const Matrix<V> matrix_, metric_;           // M and B
  const Matrix<V> undo_slacks_, undo_duals_;  // U⁻ᵀ and W⁻ᵀ
  const Matrix<V> inverse_;                   // S⁻¹
  const Matrix<V> extra_drive_;               // the second-order targets, times S⁻¹
  const Vector<V> unit_push_;
  V worth_ = {}, barrier_ = {};
};

}  // namespace
}  // namespace jaxalloc
