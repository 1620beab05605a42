// The linear algebra of a derivative at an optimum. Mirrors kernels/linearise.py.
#pragma once

#include "assess.h"
#include "newton.h"

namespace jaxalloc {
namespace {

// Given optimal weights as the batch's `init`, writes T with T'MT = I, and the response: the
// Hessian's inverse on changes of the support's weights that sum to zero. A Hessian too near
// singular to invert is reported as kSingular.
class Linearise {
 public:
  Linearise(Arena& arena, const Batch<Real>& batch, Bucket& bucket)
      : batch_(batch),
        loader_(arena, batch, bucket),
        group_(loader_.group),
        assessor_(arena, group_, batch.trace, true),
        hessian_(arena.matrix(group_.k, group_.k)),
        inverse_root_(arena.matrix(group_.k, group_.k)),
        transposed_(arena.matrix(group_.p, whole_tiles(group_.p))),
        unit_(arena.vector(group_.k)),
        stored_(arena.vector(group_.k)) {}

  void run() {
    while (loader_.load()) {
      assessor_.assess(group_.start);
      const Flags sound = assessor_.trusted & invert_hessian();
      keep_total();
      find_transform();
      for (int lane = 0; lane < kLanes; ++lane) {
        if (!group_.sound[lane]) continue;
        if (!sound[lane]) *batch_.fault[group_.problem[lane]] = kSingular;
        write(lane);
      }
    }
  }

 private:
  Flags invert_hessian() {
    const int k = group_.k;
    const Lanes* w = group_.start;
    const Matrix hessian = hessian_;
    assessor_.curvature(hessian);
    Lanes size = {}, inverse_size = {};
    for (int l = 0; l < k; ++l) size += keep(w[l] > 0, hessian(l, l));
    factorise_free(
        hessian, k, Lanes{}, [=](int l) { return w[l] > 0; }, [](int) { return Lanes{}; }, hessian);
    for (int column = 0; column < k; column += kTile) {
      Lanes norms[kTile] = {};
      const auto identity = [&](int i, int j) {
        return i == column + j ? keep(w[i] > 0, all(1)) : Lanes{};
      };
      solve_tile(hessian, column, k, identity, inverse_root_.at(0, column), norms);
      unrolled<kTile>([&](int j) { inverse_size += norms[j]; });
    }
    for (int column = 0; column < k; column += kTile) {
      for (int row = 0; row <= column; row += kTile) {
        Tile<kTile, kTile> tile;
        tile.add_products(inverse_root_.at(column, row), inverse_root_.at(column, column),
                          k - column);
        tile.each([&](int i, int j, Lanes& s) {
          hessian(row + i, column + j) = hessian(column + j, row + i) = s;
        });
      }
    }
    return size * inverse_size * (64 * kEpsilon) < 1;
  }

  // Takes out of the inverse what would change the weights' sum.
  void keep_total() {
    const int k = group_.k;
    const Matrix inverse = hessian_;
    Lanes *const unit = unit_, total = {};
    for (int i = 0; i < k; ++i) {
      Lanes sum = {};
      for (int j = 0; j < k; ++j) sum += inverse(i, j);
      total += unit[i] = sum;
    }
    for (int i = 0; i < k; ++i) {
      const Lanes share = unit[i] / total;
      for (int j = 0; j < k; ++j) inverse(i, j) -= share * unit[j];
    }
  }

  // T' = U⁻ᵀ R⁻ᵀ diag(scale), which is lower triangular.
  void find_transform() {
    const int p = group_.p;
    Lanes norms[kTile] = {};
    for (int column = 0; column < p; column += kTile) {
      solve_tile(assessor_.root, column, p, group_.target.at(0, column), transposed_.at(0, column),
                 norms);
    }
    for (int j = 0; j < p; ++j) {
      const Lanes factor = batch_.trace ? 1 / loader_.target_scale : loader_.scale[j];
      for (int i = j; i < p; ++i) transposed_(i, j) *= factor;
    }
  }

  void write(int lane) {
    const int64_t problem = group_.problem[lane];
    for (int i = 0; i < group_.p; ++i) {
      for (int j = 0; j <= i; ++j)
        batch_.transform[problem][j * batch_.p + i] = transposed_(i, j)[lane];
    }
    int* const stored = reinterpret_cast<int*>(stored_);  // where each candidate is in the batch
    int count = 0;
    for (int l = 0; l < batch_.k; ++l) {
      if (batch_.mask[problem][l]) stored[count++] = l;
    }
    for (int i = 0; i < count; ++i) {
      Real* const row = batch_.response[problem] + stored[i] * batch_.k;
      for (int j = 0; j < count; ++j) row[stored[j]] = hessian_(i, j)[lane];
    }
  }

  const Batch<Real>& batch_;
  Loader loader_;
  const Group& group_;
  Assessor assessor_;
  Matrix hessian_, inverse_root_, transposed_;
  Lanes *unit_, *stored_;
};

}  // namespace
}  // namespace jaxalloc
