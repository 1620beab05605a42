// How the grid's threads share out the problems.
#pragma once

#include "platform/grid/launch.h"

namespace jaxalloc {
namespace {

// Adds one to the counter, and returns what it was.
PORTABLE inline uint32_t claim(uint32_t* claimed) {
#if defined(__CUDACC__)
  return atomicAdd(claimed, 1u);
#else
  return (*claimed)++;  // emulated threads take turns
#endif
}

}  // namespace
}  // namespace jaxalloc
