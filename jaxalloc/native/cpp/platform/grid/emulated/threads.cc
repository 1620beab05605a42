// cuda/threads.cu for the host: the same threads and scratch, one after another.
#include <cstring>

#include "platform/grid/emulated/device.h"
#include "platform/grid/thread.h"

namespace jaxalloc {
namespace {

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

bool any_unfinished(const Batch<Real>& batch) {
  for (int64_t index = 0; index < batch.count; ++index) {
    if (is_unfinished(batch, index)) return true;
  }
  return false;
}

}  // namespace

template <>
void solve_on_threads(const ThreadLaunch<Real>& work, void*) {
  const KeepDenormals keep;
  for (int thread = 0; thread < work.scratch.threads && any_unfinished(work); ++thread) {
    const Fence fence(work.scratch, thread);
    try {
      run_thread(work, thread);
    } catch (const ThreadExit&) {
      // The other threads go on.
    }
  }
}

template <>
void fail_unfinished(const Batch<Real>& batch, void*) {
  for (int64_t index = 0; index < batch.count; ++index) fail_if_unfinished(batch, index);
}

}  // namespace jaxalloc
