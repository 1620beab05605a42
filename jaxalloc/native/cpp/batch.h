// What the binding hands to the workers: the call's arrays, and the work shared out by size.
#pragma once

#include <atomic>
#include <cstddef>
#include <cstdint>

namespace jaxalloc {

enum class Task : int32_t { kMultiplicative, kInteriorPoint, kLinearise };

// The values are those of jaxalloc.Status.
enum Fault : int32_t { kNoFault = 0, kSingular = 3, kInvalidInput = 4 };

// An array with one slice for each problem. The stride is 0 if they all share one.
template <class T>
struct Slices {
  T* data;
  int64_t stride;
  [[gnu::always_inline]] T* operator[](int64_t problem) const { return data + problem * stride; }
};

template <class Real>
struct Batch {
  Task task;
  bool trace;      // the A criterion; otherwise D
  bool step_rule;  // stop on the step; otherwise on the efficiency bound
  bool squared;    // the factors are roots of matrices, and have half the digits
  int k, r, p;     // as stored, padding included
  Slices<const Real> factors, init, tol;
  Slices<const bool> mask;
  Slices<const int32_t> max_iter;
  Slices<Real> weights, value, bound, step;
  Slices<int32_t> iterations, fault;
  Slices<Real> transform, response;  // from kLinearise only
};

// Problems of one true size. Threads claim them a register's worth at a time.
struct Bucket {
  int k, p;  // k is the most candidates that any of them has
  const int64_t* problems;
  int64_t count;
  std::atomic<int64_t> claimed{0};
};

// Positive definite systems of one order, each with `sides` right-hand sides.
template <class Real>
struct Systems {
  int64_t count;
  int order, sides;
  const Real* matrices;  // only the upper triangles are read
  Real* roots;           // null if `matrices` are roots already
  Real* solved;          // holds the right-hand sides at first
};

constexpr int kNarrowBytes = 16;

// `work` goes on until the bucket has nothing left to claim. Both return false if memory ran out.
#define JAXALLOC_DECLARE(isa)               \
  namespace isa {                           \
  bool work(const Batch<float>&, Bucket&);  \
  bool work(const Batch<double>&, Bucket&); \
  bool solve(const Systems<float>&);        \
  bool solve(const Systems<double>&);       \
  }
JAXALLOC_DECLARE(baseline)
JAXALLOC_DECLARE(avx2)
JAXALLOC_DECLARE(avx512)
JAXALLOC_DECLARE(avx512_narrow)  // for a bucket that fits in kNarrowBytes: idle lanes only cost
#undef JAXALLOC_DECLARE

}  // namespace jaxalloc
