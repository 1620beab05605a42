// cuda/device.cu for the host.
#include "platform/grid/emulated/device.h"

#include <cstring>

#include "platform/grid/launch.h"

namespace jaxalloc {

std::atomic<int> barrier_left_out{-1};
std::atomic<WarpRunner> warp_runner{nullptr};

void fill(void* start, int byte, size_t bytes, void*) { std::memset(start, byte, bytes); }

}  // namespace jaxalloc

#pragma GCC visibility push(default)
extern "C" void jaxalloc_leave_out_barrier(int number) { jaxalloc::barrier_left_out = number; }
extern "C" void jaxalloc_run_warps_by(jaxalloc::WarpRunner runner) {
  jaxalloc::warp_runner = runner;
}
#pragma GCC visibility pop
