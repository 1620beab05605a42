// What one thread of the grid does. kernel.cu runs it on a GPU, and emulated.cc on the host.
#pragma once

#include "weights/driver.h"
#include "weights/multiplicative.h"

namespace jaxalloc {
namespace {

constexpr int kThreadsPerBlock = 64;  // small, since a block lasts as long as its slowest problem

inline int64_t blocks_of(const Launch<Real>& work) {
  return (work.scratch.threads + kThreadsPerBlock - 1) / kThreadsPerBlock;
}

// The methods write only the results that are not zero.
STAGE inline void clear_results(const Solve<Real>& call, int64_t index) {
  const auto clear = [=](auto slices) {
    for (int64_t n = 0; n < slices.stride; ++n) slices[index][n] = 0;
  };
  clear(call.weights);
  clear(call.value);
  clear(call.bound);
  clear(call.iterations);
  clear(call.status);
  clear(call.dual);
  clear(call.multipliers);
  clear(call.emphasis);
  clear(call.scores);
  clear(call.row_emphasis);
  clear(call.faults);
}

template <bool Paper>
STAGE void solve_one(const Launch<Real>& work, int64_t place) {
  const Solve<Real>& call = work.call;
  const int64_t index = work.order ? work.order[place] : place;
  clear_results(call, index);
  const TrueSize size = call.problems.size_of(index);
  if (!size.valid) return fail(call, index, kInvalidInput);
  Bucket bucket = {size.k, size.p, &index, 1};
  Team team(work.scratch, place % work.scratch.threads);
  if constexpr (Paper) {
    Arena arena(&team);
    Multiplicative(arena, call, bucket).run();
  } else {
    Driver(call, bucket, team).run();
  }
}

// Each method has a kernel of its own, so that the paper's is not charged the other's registers.
template <bool Paper>
PORTABLE void run_thread(const Launch<Real>& work, int block, int place_in_block) {
  const int thread = block * kThreadsPerBlock + place_in_block;
  if (thread >= work.scratch.threads) return;
  for (int64_t place = thread; place < work.count; place += work.scratch.threads) {
    solve_one<Paper>(work, place);
  }
}

}  // namespace
}  // namespace jaxalloc
