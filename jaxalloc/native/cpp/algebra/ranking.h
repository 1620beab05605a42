// Pick candidates from a long list by merit.
#pragma once

#include <algorithm>

#include "algebra/products.h"

namespace jaxalloc {
namespace {

struct Ranked {
  Real merit;  // never NaN
  int place;
  PORTABLE bool operator<(const Ranked& other) const {  // the better one comes first
    return merit > other.merit || (merit == other.merit && place < other.place);
  }
};

// Puts the item that belongs at `nth` there, with all the better ones before it.
STAGE inline void split_at(Ranked* first, Ranked* nth, Ranked* end) {
#if defined(JAXALLOC_GRID)  // CUDA's library has no nth_element; lists there are short
  for (Ranked* last = end - 1; nth < end && first < last;) {
    const Ranked pivot = *nth;
    Ranked *low = first, *high = last;
    while (low <= nth && nth <= high) {
      while (*low < pivot) ++low;
      while (pivot < *high) --high;
      const Ranked held = *low;
      *low = *high;
      *high = held;
      ++low;
      --high;
    }
    if (high < nth) first = low;
    if (nth < low) last = high;
  }
#else
  std::nth_element(first, nth, end);
#endif
}

// The best `size` of all that it is offered. A merit of minus infinity is never taken.
class Leaders {
 public:
  PORTABLE Leaders(Arena& arena, int size)
      : items_(arena.array<Ranked>(2 * size + 1)), size_(size) {}

  PORTABLE void offer(Real merit, int place) {
    if (!(merit > threshold_)) return;
    items_[count_++] = {merit, place};
    if (count_ > 2 * size_) trim();
  }

  template <class Visit>
  PORTABLE void each(Visit visit) {
    if (count_ > size_) trim();
    for (int n = 0; n < count_; ++n) visit(items_[n].place);
  }

 private:
  PORTABLE void trim() {
    split_at(items_, items_ + size_, items_ + count_);
    threshold_ = items_[size_].merit;
    count_ = size_;
  }

  Ranked* const items_;
  const int size_;
  int count_ = 0;
  Real threshold_ = -kInfinity;
};

// Calls take(place) for the `wanted` largest merits, and strikes those out.
template <class Take>
STAGE void take_best(Arena& arena, Vector<Real> merit, int count, int wanted, Take take) {
  const Arena::Scope scope(arena);
  Leaders leaders(arena, wanted);
  for (int l = 0; l < count; ++l) leaders.offer(merit[l], l);
  leaders.each([&](int l) {
    take(l);
    merit[l] = -kInfinity;
  });
}

// `take_best`, but from different parts of the list where they have a positive merit. On a fine
// grid the best are all neighbours, which would waste the set; so each stretch offers only one.
template <class Take>
STAGE void take_spread(Arena& arena, Vector<Real> merit, int count, int wanted, Take take) {
  const Arena::Scope scope(arena);
  const int length = divide_up(count, max(wanted, 1));
  Leaders leaders(arena, wanted - wanted / 4);
  for (int first = 0; first < count; first += length) {
    Ranked best = {0, -1};
    for (int l = first, end = min(first + length, count); l < end; ++l) {
      if (merit[l] > best.merit) best = {merit[l], l};
    }
    if (best.place >= 0) leaders.offer(best.merit, best.place);
  }
  leaders.each([&](int l) {
    take(l);
    merit[l] = -kInfinity;
    --wanted;
  });
  take_best(arena, merit, count, wanted, take);
}

// Pours `amount` into candidates in order of merit, each up to its room, without sorting them.
// Afterwards the first `full` items are full, and the next one, if there is any, holds `rest`.
struct Poured {
  int full = 0;
  double rest;

  template <class Room>
  PORTABLE Poured(Ranked* items, int count, double amount, Room room_of) : rest(amount) {
    for (int end = count; full < end;) {
      const int middle = full + (end - full) / 2;
      split_at(items + full, items + middle, items + end);
      double room = 0;
      for (int n = full; n <= middle; ++n) room += room_of(items[n].place);
      if (room <= rest) {
        rest -= room;
        full = middle + 1;
      } else {
        end = middle;
      }
    }
  }
};

}  // namespace
}  // namespace jaxalloc
