// The paper's method's kernels, compiled once for each JAXALLOC_REAL. A block is one warp.
#include "cooperative/multiplicative.h"
#include "platform/grid/cuda/runtime.h"

namespace jaxalloc {
namespace {

// There are two kernels so that each knows which memory it addresses.
__global__ __launch_bounds__(kWarp) void paper_in_shared_memory(
    const __grid_constant__ WarpLaunch<Real> work) {
  extern __shared__ Cell cells[];
  run_lane(work, cells, threadIdx.x);
}

__global__ __launch_bounds__(kWarp) void paper_in_device_memory(
    const __grid_constant__ WarpLaunch<Real> work) {
  run_lane(work, work.scratch + int64_t{blockIdx.x} * work.cells, threadIdx.x);
}

}  // namespace

template <>
void solve_on_warps(const WarpLaunch<Real>& work, void* stream) {
  if (work.scratch) {
    launch(paper_in_device_memory, {work.warps, kWarp}, work, stream);
  } else {
    launch(paper_in_shared_memory, {work.warps, kWarp, work.cells * sizeof(Cell)}, work, stream);
  }
}

}  // namespace jaxalloc
