// What the emulated threads and warps share.
#pragma once

#include <atomic>
#include <cfenv>
#include <cstddef>

namespace jaxalloc {

// For a test: the number of a Barrier of cooperative/lane_group.h that does nothing, or -1.
extern std::atomic<int> barrier_left_out;

// For bench/lanes.py: what runs a WarpLaunch in place of the fibers, or null.
using WarpRunner = void (*)(const void* launch, size_t launch_bytes, size_t shared_bytes);
extern std::atomic<WarpRunner> warp_runner;

// XLA flushes denormals on a CPU, but a GPU keeps them.
class KeepDenormals {
 public:
  KeepDenormals() {
    std::fegetenv(&saved_);
    std::fesetenv(FE_DFL_ENV);
  }
  ~KeepDenormals() { std::fesetenv(&saved_); }

 private:
  std::fenv_t saved_;
};

}  // namespace jaxalloc
