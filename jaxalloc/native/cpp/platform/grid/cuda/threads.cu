// The certified method's kernels, compiled once for each JAXALLOC_REAL.
#include <new>

#include "algebra/tiles.h"
#include "platform/grid/cuda/runtime.h"

// nvcc would unroll each of the solver's hundreds of loops, which spills registers and doubles the
// time to compile, and it has no switch against that. The headers above, which include every
// standard one that the solver uses, stay as they are.
#define for KEEP_ROLLED for
#include "platform/grid/thread.h"
#undef for

namespace jaxalloc {
namespace {

constexpr int kThreadsPerBlock = 64;  // small, since a block lasts as long as its slowest problem

__global__ __launch_bounds__(kThreadsPerBlock, 1) void certified_kernel(
    const __grid_constant__ ThreadLaunch<Real> work) {
  run_thread(work, blockIdx.x * kThreadsPerBlock + threadIdx.x);
}

__global__ void failing_kernel(const __grid_constant__ Batch<Real> batch) {
  fail_if_unfinished(batch, int64_t{blockIdx.x} * kThreadsPerBlock + threadIdx.x);
}

GridShape shape_for(int64_t threads) {
  return {(threads + kThreadsPerBlock - 1) / kThreadsPerBlock, kThreadsPerBlock};
}

}  // namespace

template <>
void solve_on_threads(const ThreadLaunch<Real>& work, void* stream) {
  launch(certified_kernel, shape_for(work.scratch.threads), work, stream);
}

template <>
void fail_unfinished(const Batch<Real>& batch, void* stream) {
  launch(failing_kernel, shape_for(batch.count), batch, stream);
}

}  // namespace jaxalloc
