// Calls to CUDA's runtime that throw if they fail.
#pragma once

#include <cuda_runtime.h>

#include "platform/grid/launch.h"

namespace jaxalloc {

inline void check(cudaError_t error) {
  if (error != cudaSuccess) throw LaunchError{cudaGetErrorString(error)};
}

struct GridShape {
  int64_t blocks;
  int threads_per_block;
  size_t shared_bytes = 0;
};

template <class Work>
void launch(void (*kernel)(Work), GridShape shape, Work work, void* stream) {
  void* arguments[] = {&work};  // CUDA copies them before it returns
  check(cudaLaunchKernel(reinterpret_cast<const void*>(kernel), shape.blocks,
                         shape.threads_per_block, arguments, shape.shared_bytes,
                         static_cast<cudaStream_t>(stream)));
}

}  // namespace jaxalloc
