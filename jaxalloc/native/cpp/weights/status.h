// How a problem ends, whatever the method. The twin of `conclude` in
// methods/weights/driver.py.
#pragma once

#include "platform/lanes.h"

namespace jaxalloc {
namespace {

struct Outcome {
  Real value, bound;
  Real step;  // the largest change in a weight in the last update
  int iterations;
};

// The weights are the caller's to write.
PORTABLE inline void conclude(const Solve<Real>& call, int64_t index, Outcome outcome) {
  const Real tol = *call.problems.tol[index];
  const bool met = call.step_rule ? outcome.step < tol : 1 - outcome.bound <= tol;
  const bool spent = outcome.iterations >= *call.problems.max_iter[index];
  *call.value[index] = outcome.value;
  *call.bound[index] = outcome.bound;
  *call.iterations[index] = outcome.iterations;
  *call.status[index] = met ? kConverged : spent ? kMaxIterations : kStalled;
}

PORTABLE inline void fail(const Solve<Real>& call, int64_t index, Status fault) {
  for (int l = 0; l < call.problems.candidates.k; ++l) call.weights[index][l] = kNaN;
  *call.value[index] = kNaN;
  *call.bound[index] = kNaN;
  *call.status[index] = fault;
}

}  // namespace
}  // namespace jaxalloc
