// Some neighbouring lanes of a warp, which share one problem.
//
// All of a group's lanes run the same code, each with its own `lane`. They must all come to each
// barrier, vote and exchange of values, so only a condition on which they agree may lead around
// one.
#pragma once

#if defined(__CUDACC__)
#include "platform/grid/cuda/warp.h"
#else
#include "platform/grid/emulated/warp.h"
#endif

namespace jaxalloc {
namespace {

// Each barrier is named for what is done once the lanes have passed it. A test leaves out each.
enum class Barrier {
  kWiderGroupsLeft,
  kLastProblemLeft,
  kCandidatesListed,
  kColumnsRead,
  kColumnRemoved,
  kWeightsWritten,
  kInformationWritten,
  kRowFactorised,
  kDualWritten,
  kSensitivitiesWritten,
};

class LaneGroup {
 public:
  const int lane;   // this one's place in the group
  const int width;  // a power of two

  PORTABLE LaneGroup(int lane_in_warp, int width)
      : lane(lane_in_warp & (width - 1)),
        width(width),
        first_(lane_in_warp - lane),
        lanes_(~0u >> (kWarp - width) << first_) {}

  // Shares the numbers below `count` among the lanes, and calls visit(n) for this one's.
  template <class Visit>
  PORTABLE void share(int count, Visit visit) const {
    KEEP_ROLLED
    for (int n = lane; n < count; n += width) visit(n);
  }

  // How many neighbours can share each of so many tasks: a power of two, and at least 1.
  PORTABLE int lanes_for_each_of(int tasks) const {
    int lanes = 1;
    while (2 * lanes * tasks <= width) lanes *= 2;
    return lanes;
  }

  PORTABLE void sync(Barrier name) const { barrier(lanes_, int(name)); }

  template <class T>
  PORTABLE T of_first_lane(T value) const {
    return shuffle(lanes_, value, first_);
  }

  // Bit n is the flag of lane n.
  PORTABLE unsigned flags(bool flag) const { return (ballot(lanes_, flag) & lanes_) >> first_; }
  PORTABLE bool any(bool flag) const { return flags(flag) != 0; }

  // The value of the lane whose place differs from this one's in the bit `distance`.
  template <class T>
  PORTABLE T of_partner(T value, int distance) const {
    return shuffle(lanes_, value, first_ + (lane ^ distance));
  }

  // Over each run of `among` neighbours, a power of two. They all get the same bits.
  template <class T>
  PORTABLE T sum(T value, int among) const {
    KEEP_ROLLED
    for (int distance = 1; distance < among; distance *= 2) value += of_partner(value, distance);
    return value;
  }
  template <class T>
  PORTABLE T sum(T value) const {
    return sum(value, width);
  }

  // No lane's value may be NaN, or the lanes would disagree.
  PORTABLE Real largest(Real value) const {
    for (int distance = 1; distance < width; distance *= 2) {
      value = max(value, of_partner(value, distance));
    }
    return value;
  }

 private:
  const int first_;
  const unsigned lanes_;
};

}  // namespace
}  // namespace jaxalloc
