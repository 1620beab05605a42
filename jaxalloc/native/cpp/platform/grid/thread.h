// What one thread of the grid does for the certified method.
#pragma once

#include "platform/grid/queue.h"
#include "weights/driver.h"

namespace jaxalloc {
namespace {

// The method writes only the results that are not zero. It writes the status last.
STAGE inline void clear_results(const Solve<Real>& call, int64_t index) {
  const auto clear = [=](auto slices) {
    for (int64_t n = 0; n < slices.stride; ++n) slices[index][n] = 0;
  };
  clear(call.weights);
  clear(call.value);
  clear(call.bound);
  clear(call.iterations);
  clear(call.dual);
  clear(call.multipliers);
  clear(call.emphasis);
  clear(call.scores);
  clear(call.row_emphasis);
  clear(call.faults);
}

PORTABLE inline bool is_unfinished(const Batch<Real>& batch, int64_t index) {
  return *batch.call.status[index] == kUnfinished;
}

PORTABLE inline void fail_if_unfinished(const Batch<Real>& batch, int64_t index) {
  if (index >= batch.count || !is_unfinished(batch, index)) return;
  clear_results(batch.call, index);
  fail(batch.call, index, kOutOfMemory);
}

STAGE inline void solve_one(const ThreadLaunch<Real>& work, int64_t index, int thread) {
  const Solve<Real>& call = work.call;
  clear_results(call, index);
  const TrueSize size = call.problems.size_of(index);
  if (!size.valid) return fail(call, index, kInvalidInput);
  Bucket bucket = {size.k, size.p, &index, 1};
  Team team(work.scratch, thread);
  Driver(call, bucket, team).run();
}

// A thread begins with the place of its own number, and then claims from those beyond the threads.
PORTABLE inline void run_thread(const ThreadLaunch<Real>& work, int thread) {
  if (thread >= work.scratch.threads) return;
  const auto next_place = [&] { return work.scratch.threads + claim(work.claimed); };
  for (int64_t place = thread;; place = next_place()) {
    // Skipping in a loop of its own lets a warp's threads begin their problems together.
    while (place < work.count && !is_unfinished(work, work.at(place))) place = next_place();
    if (place >= work.count) return;
    solve_one(work, work.at(place), thread);
  }
}

}  // namespace
}  // namespace jaxalloc
