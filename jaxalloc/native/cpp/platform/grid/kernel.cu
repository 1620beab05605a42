// The CUDA kernels, compiled once for each JAXALLOC_REAL.
#include <cuda_runtime.h>

#include "platform/grid/thread.h"

namespace jaxalloc {
namespace {

template <bool Paper>
__global__ __launch_bounds__(kThreadsPerBlock,
                             1) void solve(const __grid_constant__ Launch<Real> work) {
  run_thread<Paper>(work, blockIdx.x, threadIdx.x);
}

}  // namespace

const char* launch(const Launch<Real>& work, void* stream) {
  void* arguments[] = {const_cast<Launch<Real>*>(&work)};  // CUDA copies them before it returns
  const auto kernel = work.call.multiplicative ? solve<true> : solve<false>;
  const cudaError_t error = cudaLaunchKernel(kernel, blocks_of(work), kThreadsPerBlock, arguments,
                                             0, static_cast<cudaStream_t>(stream));
  return error == cudaSuccess ? nullptr : cudaGetErrorString(error);
}

}  // namespace jaxalloc
