// The constraints' part of a Newton step: the change in their multipliers that keeps them met.
#pragma once

#include "algebra/cholesky.h"

namespace jaxalloc {
namespace {

constexpr Real kSchurRidge = 8;  // times ε√m of the diagonal: quotas repeat the row of the total

// R is the constraints' rows over a row of ones, and the Newton matrix is U'U on the k weights.
// The 2m elastic variables after them have a diagonal of their own.
template <class V>
class Schur {
 public:
  PORTABLE Schur(Arena& arena, Matrix<V> rows, int m, int k)
      : arena_(arena),
        rows_(rows),
        m_(m),
        k_(k),
        order_(m ? round_up(m + 1, kAlone<V> ? 1 : kTile) : 0),
        columns_(arena.matrix<V>(m ? k : 0, order_)),
        system_(arena.matrix<V>(order_, order_)),
        change_(arena.matrix<V>(m ? 1 : 0, order_)),
        push_(arena.matrix<V>(m ? 1 : 0, k)) {}

  // R K⁻¹ R', on the weights for which `free` is 1.
  STAGE void factorise(Matrix<V> root, View<V> free, View<V> diagonal) {
    root_ = root;
    free_ = free;
    diagonal_ = diagonal;
    for (int l = 0; l < k_; ++l) {
      for (int j = 0; j < m_; ++j) columns_(l, j) = rows_(j, l) * free[l];
      columns_(l, m_) = free[l];
    }
    divide_in_panels(root, k_, columns_, order_);
    multiply(columns_, columns_, {k_, order_, order_}, system_, Result::kAssign,
             Skip::kLowerResult);
    const Real ridge = 1 + kSchurRidge * kEpsilon * sqrt(Real(m_));
    for (int j = 0; j < order_; ++j) {
      const V elastic = j < m_ ? 1 / diagonal[k_ + j] + 1 / diagonal[k_ + m_ + j] : V{};
      system_(j, j) = nonzero(system_(j, j) * ridge + elastic);
    }
    cholesky(system_, order_, arena_);
  }

  // Moves a solution x of the Newton matrix until R x is minus the `misses`, or else zero.
  PORTABLE void balance(Vector<V> x, View<V> misses) const {
    const Vector<V> change = change_[0], push = push_[0];
    V sum = {};
    for (int l = 0; l < k_; ++l) sum += x[l];
    for (int j = 0; j < m_; ++j) change[j] = dot(rows_[j], x, k_) + x[k_ + j] - x[k_ + m_ + j];
    change[m_] = sum;
    for (int j = 0; misses && j <= m_; ++j) change[j] += misses[j];
    cholesky_solve<1>(system_, order_, change_);
    for (int l = 0; l < k_; ++l) push[l] = change[m_];
    for (int j = 0; j < m_; ++j) {
      add_multiple(change[j], rows_[j], k_, push);
      x[k_ + j] -= change[j] / diagonal_[k_ + j];
      x[k_ + m_ + j] += change[j] / diagonal_[k_ + m_ + j];
    }
    for (int l = 0; l < k_; ++l) push[l] *= free_[l];
    cholesky_solve<1>(root_, k_, push_);
    for (int l = 0; l < k_; ++l) x[l] -= push[l];
  }

 private:
  Arena& arena_;
  const Matrix<V> rows_;
  const int m_, k_, order_;
  const Matrix<V> columns_, system_, change_, push_;
  Matrix<V> root_ = {};
  View<V> free_ = {}, diagonal_ = {};
};

}  // namespace
}  // namespace jaxalloc
