// What the binding hands to the tasks: a flat batch, as problem.py describes it, and its results.
#pragma once

#include <atomic>
#include <cstddef>
#include <cstdint>

namespace jaxalloc {

// The values are those of jaxalloc.Status.
enum Status : int32_t {
  kConverged,
  kMaxIterations,
  kStalled,
  kSingular,
  kInvalidInput,
  kInfeasible,
};
constexpr Status kNoFault = kConverged;

// Where K comes from, in the order of GoalKind.
enum class Goal : int32_t { kAll, kMean, kColumns, kMatrix };

// An array with one slice for each problem. The stride is 0 if they all share one.
template <class T>
struct Slices {
  T* data;  // null for an argument that was not given
  int64_t stride;
  [[gnu::always_inline]] T* operator[](int64_t problem) const { return data + problem * stride; }
};

template <class Real>
struct Information {
  Slices<const Real> factors;  // (k, r, p)
  Slices<const bool> mask;     // (k)
  int k, r, p;                 // as stored, padding included
  bool squared;                // the factors are roots of matrices, and have half the digits
};

// rows · w <= limits, or = where `equal`.
template <class Real>
struct Constraints {
  int m = 0;
  Slices<const Real> rows, limits;  // (m, k) and (m)
  Slices<const Real> sizes;         // (m) of the limits as given, which sets their rounding
  Slices<const bool> equal;
};

template <class Real>
struct Problems {
  Information<Real> candidates, prior;
  Slices<const int32_t> parameters;
  Goal goal;
  bool determinant;
  int s;                      // the columns of the target
  Slices<const Real> target;  // K, (p, s); for Goal::kMatrix, its transpose
  Slices<const Real> lower, upper, init, tol;
  Slices<const int32_t> max_iter;
  Constraints<Real> constraints = {};
  // With scenarios, each problem has that many factors, priors, targets and numbers of parameters.
  int scenarios = 0;
  Slices<const Real> probabilities = {};
  bool logarithmic = true;  // the mean is of the scores; otherwise of the variances

  // The same problems, with one scenario's data in front.
  Problems scenario(int64_t which) const {
    Problems view = *this;
    const auto skip = [=](auto& slices, int64_t length) {
      if (slices.data) slices.data += which * length;
    };
    skip(view.candidates.factors, int64_t{candidates.k} * candidates.r * candidates.p);
    skip(view.prior.factors, int64_t{prior.k} * prior.r * prior.p);
    skip(view.parameters, 1), skip(view.target, int64_t{candidates.p} * s);
    return view;
  }
};

// The arguments and results of each task. solver/forms.py says what they mean.

template <class Real>
struct Solve {
  Problems<Real> problems;
  bool multiplicative;
  bool step_rule;  // stop on the step; otherwise on the efficiency bound
  Slices<Real> weights, value, bound;
  Slices<int32_t> iterations, status;
  Slices<Real> dual;  // (p, dual_columns) for each scenario
  int dual_columns;
  Slices<Real> multipliers;  // (m)
  Slices<int32_t> faults;    // of each scenario
  bool as_score;             // `value` is to be the score, in the caller's units
};

template <class Real>
struct Evaluate {
  Problems<Real> problems;
  Slices<Real> value, sensitivities, bound;
};

template <class Real>
struct DependentColumns {
  Problems<Real> problems;
  Slices<bool> columns;
};

template <class Real>
struct OwnTransform {
  Problems<Real> problems;
  Slices<const Real> dual;
  int dual_columns;
  Slices<Real> transform;
};

template <class Real>
struct Respond {
  Information<Real> candidates;  // the mask marks the free weights
  bool determinant;
  Slices<const Real> transform, slope, pulls;
  int pull_count;
  Slices<Real> moves;
};

// The problems are per run, with the optimal weights as `init`. Their constraints count runs.
template <class Real>
struct Exchange {
  Problems<Real> problems;
  Slices<const int32_t> runs, lower, upper, key;
  Slices<const Real> ceiling;  // the optimum's score
  int starts;
  Slices<int32_t> counts, needed;
};

template <class Real>
struct MatrixRoot {
  int p;
  Slices<const Real> matrices;
  Slices<Real> roots;
};

// Problems of one true size, which threads claim as they go.
struct Bucket {
  int k = 0, p = 0;                   // k is the most candidates that any of them has
  const int64_t* problems = nullptr;  // null for 0, 1, 2, ...
  int64_t count = 0;
  int scenarios = 0;
  std::atomic<int64_t> claimed{0};

  [[gnu::always_inline]] int64_t at(int64_t place) const {
    return problems ? problems[place] : place;
  }
  // -1 when none is left.
  [[gnu::always_inline]] int64_t claim() {
    const int64_t place = claimed.fetch_add(1, std::memory_order_relaxed);
    return place < count ? at(place) : -1;
  }
};

// The threads that may help with one large problem.
class Team {
 public:
  // Calls part(context, 0), ..., part(context, count - 1), in any order, and waits for them.
  virtual void share(int64_t count, void (*part)(void*, int64_t), void* context) = 0;

 protected:
  ~Team() = default;
};

// Each goes on until its bucket has nothing left. They throw std::bad_alloc if memory runs out.
template <class Real>
struct Tasks {
  void (*solve)(const Solve<Real>&, Bucket&, Team&);
  void (*evaluate)(const Evaluate<Real>&, Bucket&, Team&);
  void (*dependent_columns)(const DependentColumns<Real>&, Bucket&, Team&);
  void (*own_transform)(const OwnTransform<Real>&, Bucket&, Team&);
  void (*respond)(const Respond<Real>&, Bucket&, Team&);
  void (*exchange)(const Exchange<Real>&, Bucket&, Team&);
  void (*matrix_root)(const MatrixRoot<Real>&, Bucket&, Team&);
};

constexpr int kNarrowBytes = 16;

// tasks.cc is compiled for each of these. The argument only selects the dtype.
#define JAXALLOC_DECLARE(isa)  \
  namespace isa {              \
  Tasks<float> tasks(float);   \
  Tasks<double> tasks(double); \
  }
JAXALLOC_DECLARE(baseline)
JAXALLOC_DECLARE(avx2)
JAXALLOC_DECLARE(avx512)
JAXALLOC_DECLARE(avx512_narrow)  // only `solve`, for a bucket that fits in kNarrowBytes
#undef JAXALLOC_DECLARE

}  // namespace jaxalloc
