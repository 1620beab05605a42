// The tasks of methods/tasks.py, compiled once for each JAXALLOC_ISA and each JAXALLOC_REAL.
#include "algebra/matrix_root.h"
#include "objective/linearise.h"
#include "runs/search.h"
#include "weights/driver.h"
#include "weights/multiplicative.h"
#include "weights/multipliers.h"

namespace jaxalloc {
namespace {

template <class Call, void (*task)(const Call&, int64_t, Arena&)>
void one_by_one(const Call& call, Bucket& bucket, Team& team) {
  Arena arena(&team);
  for (int64_t index = bucket.claim(); index >= 0; index = bucket.claim()) {
    stop_if_interrupted();
    task(call, index, arena);
    arena.clear();
  }
}

void solve(const Solve<Real>& call, Bucket& bucket, Team& team) {
  if (!call.multiplicative) return Driver(call, bucket, team).run();
  if (!fits_in_lanes(call.problems.candidates, bucket)) {
    return one_by_one<Solve<Real>, multiplicative_alone>(call, bucket, team);
  }
  Arena arena;
  Multiplicative(arena, call, bucket).run();
}

}  // namespace

Tasks<Real> JAXALLOC_ISA::tasks(Real) {
#if defined(JAXALLOC_NARROW)
  return {solve};
#else
  return {solve,
          one_by_one<Evaluate<Real>, evaluate>,
          one_by_one<DependentColumns<Real>, dependent_columns>,
          one_by_one<OwnTransform<Real>, own_transform>,
          one_by_one<Respond<Real>, respond>,
          one_by_one<LeastMultipliers<Real>, least_multipliers>,
          one_by_one<RunRequest<Real>, exchange>,
          one_by_one<MatrixRoot<Real>, matrix_root>};
#endif
}

}  // namespace jaxalloc
