// Compiled once for each instruction set JAXALLOC_ISA and each dtype JAXALLOC_REAL.
#include "cholesky.h"
#include "interior_point.h"
#include "linearise.h"
#include "multiplicative.h"

namespace jaxalloc {
namespace {

template <class Method>
bool run(const Batch<Real>& batch, Bucket& bucket) {
  Arena arena;
  Method method(arena, batch, bucket);
  if (arena.exhausted()) return false;
  method.run();
  return true;
}

}  // namespace

bool JAXALLOC_ISA::work(const Batch<Real>& batch, Bucket& bucket) {
  switch (batch.task) {
    case Task::kMultiplicative:
      return run<Multiplicative>(batch, bucket);
    case Task::kInteriorPoint:
      return run<InteriorPoint>(batch, bucket);
    case Task::kLinearise:
      return run<Linearise>(batch, bucket);
  }
  return false;
}

bool JAXALLOC_ISA::solve(const Systems<Real>& systems) { return solve_systems(systems); }

}  // namespace jaxalloc
