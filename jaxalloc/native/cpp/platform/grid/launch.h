// One launch of the solver on a grid of threads, each of which solves whole problems.
#pragma once

#include "platform/problem.h"

namespace jaxalloc {

constexpr int kWarp = 32;  // _WARP in native/scratch.py

// Memory from XLA, which native/scratch.py sizes. Its contents are undefined.
template <class Real>
struct Scratch {
  Real* numbers;  // (threads / kWarp, numbers_each, kWarp)
  char* records;  // (threads, bytes_each)
  int64_t threads, numbers_each, bytes_each;
};

template <class Real>
struct Launch {
  Solve<Real> call;
  int64_t count;
  const int32_t* order;  // the problems by size, so that a warp's are alike; null for 0, 1, 2, ...
  Scratch<Real> scratch;
};

// Queues the kernel on a CUDA stream, and does not wait for it. Returns null, or what went wrong.
const char* launch(const Launch<float>& work, void* stream);
const char* launch(const Launch<double>& work, void* stream);

}  // namespace jaxalloc
