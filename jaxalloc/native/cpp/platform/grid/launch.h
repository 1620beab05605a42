// What binding.cc asks of a grid of threads. cuda/ does it on a GPU, and emulated/ on the host.
//
// The certified method gives each problem one thread. The paper's gives it some lanes of a warp.
#pragma once

#include "platform/problem.h"

namespace jaxalloc {

constexpr int kWarp = 32;        // WARP in native/launch.py
constexpr int kQueues = 4;       // of the paper's problems: for groups of 32, 16, 8 and 4 lanes
constexpr int kUnfinished = -1;  // the status of a problem that no thread has solved yet

// The problems, which the grid takes in order as it becomes free.
template <class Real>
struct Batch {
  Solve<Real> call;
  int64_t count;
  const int32_t* order;  // the problems by size, so that a warp's are alike; null for 0, 1, 2, ...
  uint32_t* claimed;     // (kQueues) how many have been taken from each queue; zero at first

  PORTABLE int64_t at(int64_t place) const { return order ? order[place] : place; }
};

// Memory from XLA, which native/threads.py sizes. Its contents are undefined.
template <class Real>
struct Scratch {
  Real* numbers;  // (threads / kWarp, numbers_each, kWarp)
  char* records;  // (threads, bytes_each)
  int64_t threads, numbers_each, bytes_each;
};

template <class Real>
struct ThreadLaunch : Batch<Real> {
  Scratch<Real> scratch;
};

template <class Real>
struct WarpLaunch : Batch<Real> {
  const int32_t* ends;  // (kQueues) the place in `order` at which each queue ends
  int warps;
  int cells;      // the numbers that one warp has to work in
  Real* scratch;  // (warps, cells); null if they are in shared memory
};

struct LaunchError {
  const char* cause;
};

// These queue their work on a CUDA stream, and do not wait for it. They throw LaunchError.
void fill(void* start, int byte, size_t bytes, void* stream);
template <class Real>
void solve_on_warps(const WarpLaunch<Real>& work, void* stream);
// Solves the unfinished problems. One that its thread's scratch cannot hold stays unfinished.
template <class Real>
void solve_on_threads(const ThreadLaunch<Real>& work, void* stream);
// Gives the unfinished problems the status kOutOfMemory.
template <class Real>
void fail_unfinished(const Batch<Real>& batch, void* stream);

}  // namespace jaxalloc
