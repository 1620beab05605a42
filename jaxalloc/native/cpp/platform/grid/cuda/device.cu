// What needs CUDA's runtime and no solver: filling memory, and asking whether the kernels can run.
#include "platform/grid/cuda/runtime.h"

namespace jaxalloc {
namespace {

// It is built for the same GPUs as the solver's kernels, and loads much faster.
__global__ void empty_kernel() {}

}  // namespace

void fill(void* start, int byte, size_t bytes, void* stream) {
  check(cudaMemsetAsync(start, byte, bytes, static_cast<cudaStream_t>(stream)));
}

}  // namespace jaxalloc

#pragma GCC visibility push(default)
extern "C" {

// Versions are 1000 · major + 10 · minor. The driver's is the newest CUDA that it supports, or 0.
int jaxalloc_toolkit_version() { return CUDART_VERSION; }
int jaxalloc_driver_version() {
  int version = 0;
  cudaDriverGetVersion(&version);
  return version;
}

const char* jaxalloc_architectures() { return JAXALLOC_ARCHITECTURES; }

// The name of the error that loading a kernel on this GPU gives; "cudaSuccess" for none.
const char* jaxalloc_probe(int device) {
  cudaError_t error = cudaSetDevice(device);
  cudaFuncAttributes attributes;
  if (error == cudaSuccess) error = cudaFuncGetAttributes(&attributes, jaxalloc::empty_kernel);
  return cudaGetErrorName(error);
}
}
#pragma GCC visibility pop
