// What the binding hands to the tasks: a flat batch, as problem/problem.py has it, and its results.
#pragma once

#include <atomic>
#include <cstddef>
#include <cstdint>

// PORTABLE marks the functions that are compiled for a GPU too. So does STAGE, for the large ones:
// inlined there, they would spill registers and take minutes to compile.
#if defined(__CUDACC__)
#define PORTABLE __device__
#define STAGE __device__ __noinline__
#define UNROLL _Pragma("unroll")
#define UNROLL_BY_FOUR _Pragma("unroll 4")
#define KEEP_ROLLED _Pragma("unroll 1")  // nvcc unrolls by default, which doubles the registers
#else
#define PORTABLE
#define STAGE
#define UNROLL _Pragma("GCC unroll 16")
#define UNROLL_BY_FOUR
#define KEEP_ROLLED
#endif

namespace jaxalloc {

// The values are those of jaxalloc.Status.
enum Status : int32_t {
  kConverged,
  kMaxIterations,
  kStalled,
  kSingular,
  kInvalidInput,
  kInfeasible,
  kUnbounded,  // only the standard form can tell
  kOutOfMemory,
};
constexpr Status kNoFault = kConverged;

constexpr int kLargestSet = 8192;  // of one Newton system: MAX_NEWTON_SIZE in problem/problem.py

struct Interrupted {};  // thrown to end a call after Ctrl-C

// These three are in the order of their namesakes in problem/objective.py.
enum class TargetKind : int32_t { kAll, kMean, kColumns, kMatrix };
enum class Family : int32_t { kDeterminant, kTrace, kLargestVariance, kLeastEigenvalue };
enum class Rule : int32_t { kSingle, kLog, kMean, kWorst, kStandardised };

// A criterion without its numbers.
struct Aim {
  TargetKind kind;
  Family family;
  int32_t columns;    // of its target; 0 if it has none
  int32_t scenarios;  // how many in a row have this aim
};

// An array with one slice for each problem. The stride is 0 if they all share one.
template <class T>
struct Slices {
  T* data;  // null for an argument that was not given
  int64_t stride;
  [[gnu::always_inline]] PORTABLE T* operator[](int64_t problem) const {
    return data + problem * stride;
  }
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

// A problem's numbers of candidates and parameters, without masked ones and padding.
struct TrueSize {
  int k, p;
  bool valid;
};

template <class Real>
struct Problems {
  Information<Real> candidates, prior;
  Slices<const int32_t> parameters;
  Aim aim;                    // of the first scenario
  int s;                      // the columns of the target as it is stored: those of the widest
  Slices<const Real> target;  // K, (p, s)
  Slices<const Real> lower, upper, init, tol;
  Slices<const int32_t> max_iter;
  Constraints<Real> constraints = {};
  // With scenarios, each problem has that many factors, priors, targets and numbers of parameters.
  int scenarios = 0;
  int rivals = 1;  // the first scenarios, which the rule combines; the others are floors
  Rule rule = Rule::kSingle;
  Slices<const Real> probabilities = {};  // (rivals)
  Slices<const Real> references = {};     // (scenarios)
  Slices<const Real> doubts = {};  // by how much each floor's reference may exceed the true one
  const Aim* aims = nullptr;       // all of them, in order; null if there is only one
  bool was_float = false;          // the numbers were rounded to float, whatever their type is now

  [[gnu::always_inline]] PORTABLE TrueSize size_of(int64_t problem) const {
    const bool* const mask = candidates.mask[problem];
    const int p = parameters.data ? *parameters[problem] : candidates.p;
    int k = mask ? 0 : candidates.k;
    for (int l = 0; mask && l < candidates.k; ++l) k += mask[l];
    return {k, p, k > 0 && p >= 1 && p <= candidates.p};
  }

  // The same problems, with one scenario's data in front.
  PORTABLE Problems scenario(int64_t which) const {
    Problems view = *this;
    const auto skip = [=](auto& slices, int64_t length) {
      if (slices.data) slices.data += which * length;
    };
    skip(view.candidates.factors, int64_t{candidates.k} * candidates.r * candidates.p);
    skip(view.prior.factors, int64_t{prior.k} * prior.r * prior.p);
    skip(view.parameters, 1);
    skip(view.target, int64_t{candidates.p} * s);
    for (const Aim* next = aims; next && which >= 0; ++next) {
      view.aim = *next;
      which -= next->scenarios;
    }
    return view;
  }
};

// The arguments and results of each task. solver/dispatch.py says what they mean.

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
  // The next two are empty unless there are scenarios and kinks.
  Slices<Real> emphasis, scores;  // of each scenario
  Slices<Real> row_emphasis;      // (most_rows) for each scenario
  int most_rows;
  Slices<int32_t> faults;  // of each scenario
  bool as_score;           // `value` is to be the score, in the caller's units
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

// The problems have their optimal weights as `init`.
template <class Real>
struct LeastMultipliers {
  Problems<Real> problems;
  Slices<const Real> dual;  // (p, dual_columns) for each scenario
  int dual_columns;
  Slices<const Real> given;  // (m) zero for an inequality that does not bind
  Slices<Real> least;
  Slices<bool> free;  // (k)
};

// The problems are per run, with the optimal weights as `init`. Their constraints count runs.
template <class Real>
struct RunRequest {
  Problems<Real> problems;
  Slices<const int32_t> runs, lower, upper, key;
  Slices<const Real> ceiling;     // the optimum's score
  Slices<const Real> allowances;  // (m) the share of a constraint's terms that may be rounding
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
#if defined(JAXALLOC_GRID)
  int64_t claimed = 0;  // each thread has a bucket of its own
#else
  std::atomic<int64_t> claimed{0};
#endif

  [[gnu::always_inline]] PORTABLE int64_t at(int64_t place) const {
    return problems ? problems[place] : place;
  }
  // Claims some places, and returns the first. They may lie past the end.
  [[gnu::always_inline]] PORTABLE int64_t advance(int places) {
#if defined(JAXALLOC_GRID)
    claimed += places;
    return claimed - places;
#else
    return claimed.fetch_add(places);
#endif
  }
  // -1 when none is left.
  [[gnu::always_inline]] PORTABLE int64_t claim() {
    const int64_t place = advance(1);
    return place < count ? at(place) : -1;
  }
};

}  // namespace jaxalloc
