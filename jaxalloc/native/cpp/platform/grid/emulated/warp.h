// cuda/warp.h for the host. The lanes are fibers, and each cell of memory watches for races.
#pragma once

#include <cstring>

#include "platform/grid/emulated/device.h"
#include "platform/grid/emulated/fibers.h"
#include "platform/lanes.h"

namespace jaxalloc {
namespace {

// The barriers that each lane has passed. Two lanes' uses of memory are ordered if there is a
// barrier between them that both passed, and one of a group can only order that group's.
struct Passed {
  uint32_t of_warp = 0, of_group = 0;
  unsigned group = 0;  // the lanes at this one's latest barrier
};
thread_local Passed passed[kWarp];

// A number in shared memory. It ends the launch if a lane reads it before any has written it, or if
// one writes it and another uses it with no barrier between them.
class Cell {
 public:
  operator Real() const {
    const unsigned others = ~note_use();
    if (!written_) FiberWarp::current->abandon("a lane reads memory that none has written");
    if (writers_ & others) race();
    readers_ |= ~others;
    return value_;
  }

  void operator=(Real value) {
    const unsigned others = ~note_use();
    if ((readers_ | writers_) & others) race();
    writers_ |= ~others;
    written_ = true;
    value_ = value;
  }
  void operator=(const Cell&) = delete;

 private:
  // Forgets the uses that a barrier has since ordered. Returns this lane's bit.
  unsigned note_use() const {
    const int lane = FiberWarp::current->lane;
    const Passed& now = passed[lane];
    const bool by_warp = now.of_warp != last_.of_warp;
    const bool by_group =
        now.of_group != last_.of_group && ((readers_ | writers_) & ~now.group) == 0;
    if (by_warp || by_group) {
      readers_ = 0;
      writers_ = 0;
    }
    last_ = now;
    return 1u << lane;
  }

  static void race() { FiberWarp::current->abandon("a race in shared memory"); }

  Real value_ = 0;
  bool written_ = false;
  mutable unsigned readers_ = 0, writers_ = 0;
  mutable Passed last_;
};

constexpr int kShuffle = -1, kBallot = -2;  // calls at which lanes meet, beside the named barriers

inline void barrier(unsigned lanes, int name) {
  if (name == barrier_left_out) return;
  FiberWarp& warp = *FiberWarp::current;
  warp.meet(lanes, name);
  Passed& own = passed[warp.lane];
  own.group = lanes;
  if (lanes == ~0u) {
    ++own.of_warp;
    own.of_group = 0;
  } else {
    ++own.of_group;
  }
}

template <class T>
T shuffle(unsigned lanes, T value, int source) {
  if (!(lanes >> source & 1)) FiberWarp::current->abandon("a shuffle reads outside its mask");
  uint64_t bits = 0;
  std::memcpy(&bits, &value, sizeof value);
  std::memcpy(&value, FiberWarp::current->meet(lanes, kShuffle, bits) + source, sizeof value);
  return value;
}

inline unsigned ballot(unsigned lanes, bool flag) {
  const uint64_t* const flags = FiberWarp::current->meet(lanes, kBallot, flag);
  unsigned bits = 0;
  for (int lane = 0; lane < kWarp; ++lane) {
    if (lanes >> lane & 1) bits |= flags[lane] << lane;
  }
  return bits;
}

inline int count_bits(unsigned bits) { return __builtin_popcount(bits); }

inline Real reciprocal_root(Real x) { return 1 / sqrt(x); }

}  // namespace
}  // namespace jaxalloc
