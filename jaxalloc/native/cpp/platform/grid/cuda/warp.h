// How the lanes of a warp work together on a GPU. emulated/warp.h has the same for the host.
//
// `lanes` has a bit for each lane that takes part, and all of those must make the same call.
#pragma once

#include "platform/lanes.h"

namespace jaxalloc {
namespace {

using Cell = Real;  // one number of a warp's memory

// What the lanes wrote to memory before it, they can all read after it.
PORTABLE inline void barrier(unsigned lanes, int /* name */) { __syncwarp(lanes); }

// The `value` of the lane `source`.
template <class T>
PORTABLE T shuffle(unsigned lanes, T value, int source) {
  return __shfl_sync(lanes, value, source);
}

// A bit for each of the lanes whose flag is set.
PORTABLE inline unsigned ballot(unsigned lanes, bool flag) { return __ballot_sync(lanes, flag); }

PORTABLE inline int count_bits(unsigned bits) { return __popc(bits); }

// 1 / √x, within one unit in the last place.
PORTABLE inline double reciprocal_root(double x) { return ::rsqrt(x); }
PORTABLE inline float reciprocal_root(float x) { return __frsqrt_rn(x); }

}  // namespace
}  // namespace jaxalloc
