// cuda/warps.cu for the host. One warp takes all the problems, in watched memory of its own.
#include <vector>

#include "cooperative/multiplicative.h"

namespace jaxalloc {

template <>
void solve_on_warps(const WarpLaunch<Real>& work, void*) {
  const KeepDenormals keep;
  if (const WarpRunner runner = warp_runner) {
    return runner(&work, sizeof work, work.scratch ? 0 : work.cells * sizeof(Real));
  }
  std::vector<Cell> cells(work.cells);
  for (Passed& of_lane : passed) of_lane = {};
  std::make_unique<FiberWarp>()->run([&](int lane) { run_lane(work, cells.data(), lane); });
}

}  // namespace jaxalloc
