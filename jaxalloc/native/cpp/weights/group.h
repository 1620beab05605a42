// A register's worth of small problems for the paper's method: read, checked and whitened in lanes.
//
// prepare/prepared.h handles one problem of any kind. The paper's problems are solved so quickly
// that doing so would take a large share of their time.
#pragma once

#include "algebra/fused.h"
#include "weights/paper_rules.h"
#include "weights/status.h"

namespace jaxalloc {
namespace {

// Whitened problems. Masked candidates are squeezed out, and zero ones pad k to whole tiles.
struct Group {
  const int k, r, p;
  Matrix<Lanes> rows;    // (r k, p); row a of candidate l is at a k + l
  Matrix<Lanes> target;  // (p, p) lower triangle: the A criterion's K, of unit norm
  Vector<Lanes> start;   // (k) starting weights
  Lanes count = {};      // of true candidates
  Lanes offset = {};     // what whitening took out of the log value
  Lanes rounding = {};   // the relative error that whitening may have put into a certificate
  Lanes tol = {};
  Flags max_iter = {};
  Flags sound = {};  // holds a problem without a fault
  int64_t problem[kLanes] = {};

  Group(Arena& arena, const Solve<Real>& call, const Bucket& bucket)
      : k(whole_tiles(bucket.k)),
        r(call.problems.candidates.r),
        p(bucket.p),
        rows(arena.matrix<Lanes>(r * k, p)),
        target(arena.matrix<Lanes>(p, whole_tiles(p))),
        start(arena.vector<Lanes>(k)) {}

  void copy_lane(int to, const Group& other, int from, bool with_target) {
    for (int n = 0; n < r * k; ++n) {
      for (int j = 0; j < p; ++j) rows(n, j)[to] = other.rows(n, j)[from];
    }
    for (int i = 0; with_target && i < p; ++i) {
      for (int j = 0; j <= i; ++j) target(i, j)[to] = other.target(i, j)[from];
    }
    count[to] = other.count[from];
    offset[to] = other.offset[from];
    rounding[to] = other.rounding[from];
    tol[to] = other.tol[from];
    max_iter[to] = other.max_iter[from];
    problem[to] = other.problem[from];
  }
};

// Claims problems from a bucket and whitens them. It reports the faulty ones itself.
class Loader {
 public:
  Group group;
  Vector<Lanes> scale;  // (p) what each column was multiplied by before it was orthogonalised

  Loader(Arena& arena, const Solve<Real>& call, Bucket& bucket)
      : group(arena, call, bucket),
        scale(arena.vector<Lanes>(bucket.p)),
        call_(call),
        bucket_(bucket),
        triangle_(arena.matrix<Lanes>(bucket.p, bucket.p)),
        norms_(arena.vector<Lanes>(bucket.p)) {}

  // False when the bucket is used up.
  bool load() {
    const int64_t first = bucket_.advance(kLanes);
    if (first >= bucket_.count) return false;
    Flags present = {};
    for (int lane = 0; lane < kLanes; ++lane) {
      present[lane] = first + lane < bucket_.count ? -1 : 0;
      group.problem[lane] = bucket_.at(present[lane] ? first + lane : first);
    }
    read();
    const Flags valid =
        normalise_start() & scale_columns() & (group.tol >= 0) & (group.max_iter >= 0);
    orthogonalise();
    const Flags full_rank = invert();
    group.sound = present & valid & full_rank;
    for (int lane = 0; lane < kLanes; ++lane) {
      if (!present[lane] || group.sound[lane]) continue;
      fail(call_, group.problem[lane], valid[lane] ? kSingular : kInvalidInput);
    }
    return true;
  }

 private:
  void read() {
    const Problems<Real>& problems = call_.problems;
    const Information<Real>& batch = problems.candidates;
    int next[kLanes] = {};  // each lane's place among the stored candidates
    group.count = Lanes{};
    for (int l = 0; l < group.k; ++l) {
      const Real* source[kLanes];
      Flags real = {};
      for (int lane = 0; lane < kLanes; ++lane) {
        const int64_t problem = group.problem[lane];
        int& at = next[lane];
        while (batch.mask.data && at < batch.k && !batch.mask[problem][at]) ++at;
        const int stored = at < batch.k ? at++ : -1;
        real[lane] = stored < 0 ? 0 : -1;
        source[lane] =
            batch.factors[problem] + int64_t(stored < 0 ? 0 : stored) * batch.r * batch.p;
        const Real* const init = problems.init[problem];
        group.start[l][lane] = stored < 0 ? 0 : init ? init[stored] : 1;
      }
      group.count += keep(real, all(1));
      for (int a = 0; a < group.r; ++a) {
        for (int j = 0; j < group.p; ++j) {
          Lanes entry = {};
          UNROLL
          for (int lane = 0; lane < kLanes; ++lane) entry[lane] = source[lane][a * batch.p + j];
          group.rows(a * group.k + l, j) = keep(real, entry);
        }
      }
    }
    for (int lane = 0; lane < kLanes; ++lane) {
      group.tol[lane] = *problems.tol[group.problem[lane]];
      group.max_iter[lane] = *problems.max_iter[group.problem[lane]];
    }
  }

  Flags normalise_start() {
    Lanes largest = {}, total = {};
    Flags valid = ~Flags{};
    for (int l = 0; l < group.k; ++l) {
      valid &= (group.start[l] >= 0) & finite(group.start[l]);
      largest = max(largest, group.start[l]);
    }
    const Lanes shrink = 1 / min(largest, all(1 / kTiny));
    for (int l = 0; l < group.k; ++l) {
      group.start[l] *= shrink;
      total += group.start[l];
    }
    const Lanes share = 1 / total;
    for (int l = 0; l < group.k; ++l) group.start[l] *= share;
    return valid & (largest > 0);
  }

  // Brings each column's largest entry to 1, so that no square overflows.
  Flags scale_columns() {
    Flags valid = ~Flags{};
    const int rows = group.r * group.k;
    for_tiles(0, group.p, [&](int column, auto size) {
      Lanes largest[size.value] = {}, squares[size.value] = {};
      for (int n = 0; n < rows; ++n) {
        unrolled<size.value>(
            [&](int j) { largest[j] = max(abs(group.rows(n, column + j)), largest[j]); });
      }
      unrolled<size.value>(
          [&](int j) { largest[j] = 1 / min(nonzero(largest[j]), all(1 / kTiny)); });
      for (int n = 0; n < rows; ++n) {
        unrolled<size.value>([&](int j) {
          const Lanes entry = group.rows(n, column + j) * largest[j];
          group.rows(n, column + j) = entry;
          squares[j] += entry * entry;
        });
      }
      unrolled<size.value>([&](int j) {
        scale[column + j] = largest[j];
        norms_[column + j] = squares[j] / group.count;
        valid &= finite(squares[j]);
      });
    });
    return valid;
  }

  // Modified Gram-Schmidt, to columns of mean square 1.
  void orthogonalise() {
    share_ = 1 / group.count;
    for_tiles(0, group.p, [&](int column, auto size) {
      for (int m = 0; m < column; ++m) remove<size.value>(m, column);
      finish_columns<size.value>(column);
    });
  }

  template <int J>
  void finish_columns(int column) {
    const int rows = group.r * group.k;
    Tile<1, 1> square;
    square.add_products(group.rows.at(0, column), group.rows.at(0, column), rows);
    const Lanes inverse = 1 / sqrt(square.sum[0][0] * share_);
    triangle_(column, column) = inverse;
    for (int n = 0; n < rows; ++n) group.rows(n, column) *= inverse;
    if constexpr (J > 1) {
      remove<J - 1>(column, column + 1);
      finish_columns<J - 1>(column + 1);
    }
  }

  // Takes the finished column m out of the J columns from `column` on.
  template <int J>
  void remove(int m, int column) {
    const int rows = group.r * group.k;
    const Matrix<Lanes> x = group.rows;
    Tile<1, J> along;
    along.add_products(x.at(0, m), x.at(0, column), rows);
    along.each([&](int, int j, Lanes& s) {
      s *= share_;
      triangle_(m, column + j) = s;
    });
    for (int n = 0; n < rows; ++n) {
      const Lanes unit = x(n, m);
      along.each([&](int, int j, Lanes& s) { x(n, column + j) -= s * unit; });
    }
  }

  // Inverts the triangle, which gives the conditioning and the A criterion's target.
  Flags invert() {
    const int p = group.p;
    Lanes condition = {}, widest = {}, size = {};
    for (int j = 0; j < p; ++j) widest = max(widest, scale[j]);
    for (int column = 0; column < p; column += kTile) {
      Lanes norms[kTile] = {};
      const auto identity = [&](int i, int j) { return all(i == column + j); };
      solve_tile(triangle_, column, p, identity, group.target.at(0, column), norms);
      for (int j = column; j < p && j < column + kTile; ++j) {
        const Lanes relative = scale[j] / widest;
        condition += norms[j - column] * norms_[j];
        size += norms[j - column] * relative * relative;
      }
    }
    LogProduct<Lanes> volume;
    const bool trace = call_.problems.aim.family == Family::kTrace;
    const bool squared = call_.problems.candidates.squared;
    if (trace) {
      size = sqrt(size);
      for (int j = 0; j < p; ++j) {
        const Lanes factor = scale[j] / widest / size;
        for (int i = j; i < p; ++i) group.target(i, j) *= factor;
      }
      volume.include(size);
      volume.include(widest);
    } else {
      for (int j = 0; j < p; ++j) {
        volume.include(scale[j]);
        volume.include(triangle_(j, j));
      }
    }
    group.offset = Real(trace ? 2 : -2) * volume.log();
    group.rounding = whitening_allowance(condition, squared);
    return has_full_rank(condition, p, squared);
  }

  const Solve<Real>& call_;
  Bucket& bucket_;
  Matrix<Lanes> triangle_;  // R of the scaled rows' QR, stored like a Cholesky factor
  Vector<Lanes> norms_;     // (p) mean squares of the scaled columns
  Lanes share_ = {};
};

}  // namespace
}  // namespace jaxalloc
