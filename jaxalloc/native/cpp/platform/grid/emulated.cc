// kernel.cu for the host, to test it without a GPU: the same threads and scratch, one after
// another.
#include <cfenv>
#include <cstring>

#include "platform/grid/thread.h"

namespace jaxalloc {
namespace {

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

// The scratch of one thread's warp: all NaN at first, and off limits but for what it allocates.
class Fence {
 public:
  Fence(const Scratch<Real>& scratch, int64_t thread)
      : first_(scratch, thread / kWarp * kWarp),
        number_bytes_(kWarp * scratch.numbers_each * sizeof(Real)),
        record_bytes_(kWarp * scratch.bytes_each) {
    if (thread % kWarp == 0) {
      std::memset(first_.numbers, -1, number_bytes_);
      std::memset(first_.records, -1, record_bytes_);
    }
    forbid(first_.numbers, number_bytes_);
    forbid(first_.records, record_bytes_);
  }
  ~Fence() {
    allow(first_.numbers, number_bytes_);
    allow(first_.records, record_bytes_);
  }

 private:
  const Team first_;
  const size_t number_bytes_, record_bytes_;
};

}  // namespace

const char* launch(const Launch<Real>& work, void*) {
  const KeepDenormals keep;
  const auto run = work.call.multiplicative ? run_thread<true> : run_thread<false>;
  for (int64_t block = 0; block < blocks_of(work); ++block) {
    for (int place = 0; place < kThreadsPerBlock; ++place) {
      const Fence fence(work.scratch,
                        min(block * kThreadsPerBlock + place, work.scratch.threads - 1));
      run(work, block, place);
    }
  }
  return nullptr;
}

}  // namespace jaxalloc
