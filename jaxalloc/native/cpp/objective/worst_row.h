// `Largest` in one scenario: an orthant over its rows. The twin of `WorstRow` in
// methods/objective/worst_variance.py.
#pragma once

#include "objective/members.h"
#include "objective/orthant.h"

namespace jaxalloc {
namespace {

// The rows' variances, from an assessment of their sum.
template <class V>
struct RowVariances {
  const int n;
  const Vector<V> shares;  // of that sum
  const Vector<V> leaks;   // what the ridge has hidden of each share
  V rounding = {};         // the relative error of the largest

  PORTABLE RowVariances(Arena& arena, int n)
      : n(n), shares(arena.vector<V>(n)), leaks(arena.vector<V>(n)) {}

  STAGE void measure(const Assessment<V>& found, int p) {
    for (int j = 0; j < n; ++j) {
      shares[j] = V{};
      leaks[j] = V{};
    }
    add_column_squares(found.focus, p, n, shares);
    add_column_squares(found.dual, p, n, leaks);
    V largest_share = {}, largest_size = {}, all_sizes = {};
    for (int j = 0; j < n; ++j) {
      largest_share = max<V>(largest_share, shares[j]);
      largest_size = max<V>(largest_size, leaks[j]);
      all_sizes += leaks[j];
    }
    for (int j = 0; j < n; ++j) {
      shares[j] = max<V>(shares[j], kEpsilon * kEpsilon * largest_share);
      leaks[j] *= found.ridge;
    }
    rounding = found.rounding * largest_size / (all_sizes * largest_share);
    score_of_sum_ = found.score + found.ridge * all_sizes;
  }

  PORTABLE V variance(int j) const { return shares[j] + leaks[j]; }
  PORTABLE V score_at(V variance) const { return score_of_sum_ - logarithm(variance); }

 private:
  V score_of_sum_ = {};  // without its allowance for the ridge
};

template <class V>
class WorstRow : public Orthant<V> {
  using Orthant<V>::n_;

 public:
  V score = {}, rounding = {};
  FlagsOf<V> trusted = {};

  STAGE WorstRow(Arena& arena, const Members<V>& members)
      : Orthant<V>(arena, members.basis.s, members.target_columns, members.k),
        members_(members),
        assessor_(arena, members_),
        p_(members.basis.p),
        columns_(members.basis.dual_columns()),
        variances_(arena, n_),
        focus_(arena.matrix<V>(p_, columns_)),
        focused_(arena.matrix<V>(columns_, members.r * members.k)) {}

  STAGE void assess(Arena&, View<V> weights) {
    assessor_.inform(weights);
    assessor_.found.assess();
    variances_.measure(assessor_.found, p_);
    V largest = {};
    for (int j = 0; j < n_; ++j) largest = max(largest, variances_.variance(j));
    score = variances_.score_at(largest);
    rounding = variances_.rounding + members_.basis.rounding;
    trusted = assessor_.found.trusted & finite(score);
  }

  STAGE void seat(Arena&, bool first, V depth) {
    for (int j = 0; j < n_; ++j) this->scores[j] = variances_.score_at(variances_.variance(j));
    if (first) this->start(depth);
    Orthant<V>::seat();
  }

  // The smooth criterion that the duals stand for. Returns its score, adds `emphasis` times its
  // sensitivities, and writes its dual times the root of that, and the rows' own emphasis.
  STAGE V blend(Arena& arena, V emphasis, Vector<V> sensitivities, Matrix<V> dual, Vector<V> rows) {
    const Arena::Scope scope(arena);
    const int k = members_.k;
    const Matrix<V> wide = n_ > p_ ? arena.matrix<V>(p_, n_) : focus_;
    worth_ = V{};
    for (int j = 0; j < n_; ++j) worth_ += this->dual(j);
    V blended = {};
    for (int j = 0; j < n_; ++j) {
      rows[j] = this->dual(j) / worth_;
      blended += rows[j] * this->scores[j];
      const V size = sqrt(rows[j] / variances_.shares[j]);
      for (int i = 0; i < p_; ++i) wide(i, j) = assessor_.found.focus(i, j) * size;
    }
    if (n_ > p_) compress(wide, p_, n_, focus_);
    multiply(assessor_.found.inverse_root(), focus_, {p_, p_, columns_}, dual);
    scale(dual, p_, columns_, sqrt(emphasis));

    assessor_.project();
    multiply(focus_, assessor_.z(), {p_, columns_, members_.r * k}, focused_);
    const Vector<V> own = arena.vector<V>(k);
    for (int a = 0; a < members_.r; ++a)
      add_column_squares(focused_.at(0, a * k), columns_, k, own);
    add_multiple<V>(emphasis, own, k, sensitivities);
    return blended;
  }

  STAGE void eliminate(Arena& arena, Matrix<V> hessian, Vector<V> centring) {
    const int k = members_.k;
    for (int j = 0; j < n_; ++j) {
      const Vector<V> gradient = this->gradients[j];
      for (int l = 0; l * kSpan<V> < k; ++l) chunks(gradient)[l] = Chunk<V>{};
      for (int a = 0; a < members_.r; ++a)
        add_column_squares(assessor_.y().at(j, a * k), 1, k, gradient);
      scale(gradient, k, 1 / variances_.shares[j]);
    }
    Curvature<V>{assessor_.z(), focused_, p_, columns_, members_.r, k, 0, 1}.add(arena, worth_,
                                                                                 hessian);
    Orthant<V>::eliminate(arena, hessian, centring, 1);
  }

  PORTABLE void correct(Arena&, Vector<V> correction) { Orthant<V>::correct(correction); }

 private:
  const Members<V> members_;
  Assessor<V> assessor_;
  const int p_, columns_;
  RowVariances<V> variances_;
  const Matrix<V> focus_, focused_;  // the blend's B, and B'z
  V worth_ = {};
};

}  // namespace
}  // namespace jaxalloc
