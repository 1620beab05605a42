// The working set's members, and how the first ones are chosen. The twin of
// methods/weights/selection.py.
#pragma once

#include "prepare/scenarios.h"
#include "weights/limits.h"
#include "weights/sift.h"

namespace jaxalloc {
namespace {

constexpr int kSupportPerParameter = 16;  // supports stay far below p(p+1)/2 when p is large
constexpr int kCrowdedRoom = 96;          // places for newcomers, where each moves little weight
constexpr int kSiftedParameters = 16;     // from this p on, sifting costs less than it saves
constexpr int kSiftedPerMember = 8;     // the sieve starts from this many for each place in the set
constexpr int kSetsPerSurvivors = 4;    // the sieve stops at a usual set's size over this
constexpr int kSurvivorsPerSpare = 16;  // the set gets a spare place for this many survivors

// Room for a usual support, and for the candidates that come close to joining it.
PORTABLE constexpr int usual_size(int p) {
  const int support = p > 2 * kSupportPerParameter ? kSupportPerParameter * p : p * (p + 1) / 3;
  return support + 2 * p + 5;
}

// Up to this many candidates, one round on all of them costs less than several on a few.
PORTABLE constexpr int direct_size(int p) { return usual_size(p) * 6 / 5; }

// Distinct places in the list of usable candidates.
class Set {
 public:
  int* const places;
  int size = 0;

  PORTABLE Set(Arena& arena, int count)
      : places(arena.array<int>(min(count, 2 * kLargestSet))), inside_(arena.array<bool>(count)) {}

  PORTABLE bool holds(int place) const { return inside_[place]; }
  PORTABLE void add(int place) {
    if (!inside_[place]) {
      inside_[place] = true;
      places[size++] = place;
    }
  }
  PORTABLE void clear() {
    while (size > 0) inside_[places[--size]] = false;
  }

 private:
  bool* const inside_;
};

// Calls take(place) for a few that span all the candidates: each reaches far in a direction that
// the others miss. Everyone is searched only if none on the shortlist reaches the average.
template <class Take>
STAGE void take_spanning(Arena& arena, const Prepared& problem, const int* shortlist, int count,
                         Take take) {
  const Arena::Scope scope(arena);
  const int p = problem.basis.p, r = problem.usable.r, everyone = problem.usable.count;
  const Table missed = arena.matrix(p, p), rows = arena.matrix(r * count, p);
  const Table chosen_rows = arena.matrix(r, p), column = arena.matrix(p, 1);
  const Vector<Real> gained = arena.vector(p), direction = arena.vector(p);
  whiten_rows(arena, problem.usable.at(shortlist, count, arena), problem.transform, count, rows);
  for (int i = 0; i < p; ++i) missed(i, i) = problem.basis.real[i];

  for (int step = 0; step < problem.basis.rank; ++step) {
    const Arena::Scope round(arena);
    int widest = 0;
    for (int i = 0; i < p; ++i) widest = missed(i, i) > missed(widest, widest) ? i : widest;
    for (int i = 0; i < p; ++i) {
      direction[i] = missed(widest, i);
      column(i, 0) = direction[i];
      gained[i] = 0;
    }
    Ranked furthest = {-1, 0};
    for (int n = 0; n < count; ++n) {
      Real reach = 0;
      for (int a = 0; a < r; ++a) {
        const Real along = dot(rows[a * count + n], direction, p);
        reach += along * along;
      }
      if (reach > furthest.merit) furthest = {reach, shortlist[n]};
    }
    if (!(furthest.merit > dot(direction, direction, p))) {
      const Vector<Real> reach = arena.vector(everyone);
      find_sensitivities(arena, problem.usable, problem.unwhitened(arena, column, 1), 1, reach);
      for (int l = 0; l < everyone; ++l) {
        if (reach[l] > furthest.merit) furthest = {reach[l], l};
      }
    }
    take(furthest.place);
    const List chosen = problem.usable.at(&furthest.place, 1, arena);
    whiten_rows(arena, chosen, problem.transform, 1, chosen_rows);
    for (int a = 0; a < r; ++a) {
      const Real along = dot(chosen_rows[a], direction, p);
      for (int i = 0; i < p; ++i) gained[i] += along * dot(missed[i], chosen_rows[a], p);
    }
    // Where only the prior reaches, the direction itself is what has been dealt with.
    const Vector<Real> dealt = furthest.merit > 0 ? gained : direction;
    normalise(dealt, p);
    for (int i = 0; i < p; ++i) add_multiple(-dealt[i], dealt, p, missed[i]);
  }
}

// Fills `set`, and makes `weights` a feasible design that estimates the criterion.
class FirstSet {
 public:
  bool crowded = false;  // the caps spread the weight over more candidates than a set holds
  bool warm = false;     // the members' weights are worth starting from

  // `merit` is scratch, with an entry for each usable candidate.
  STAGE FirstSet(Arena& arena, const Scenarios& scenarios, const Limits& limits, Set& set,
                 Vector<Real> weights, Vector<Real> merit)
      : arena_(arena),
        scenarios_(scenarios),
        limits_(limits),
        problem_(scenarios[0]),
        set_(set),
        weights_(weights),
        merit_(merit),
        count_(problem_.usable.count),
        size_(min(usual_size(scenarios.p), kLargestSet - scenarios.p - 2 * limits.m)) {
    const Arena::Scope scope(arena);
    measure_room();
    if (problem_.init) {
      for (int l = 0; l < count_; ++l) {
        weights_[l] = problem_.init[l];
        merit_[l] = weights_[l];
      }
      warm = true;
    } else {
      scenarios.leverages(arena, merit_);
      const bool pays = crowded || (scenarios.p >= kSiftedParameters && !scenarios.several);
      warm = pays && !problem_.basis.has_kinks() && sift();
    }
    for (int l = 0; problem_.bounded() && l < count_; ++l) {
      if (!(room(l) > 0)) merit_[l] = -kInfinity;
    }
    choose();
  }

 private:
  PORTABLE Real room(int l) const { return min(problem_.upper[l] - problem_.lower[l], spare_); }

  PORTABLE void measure_room() {
    if (!problem_.bounded()) return;
    double least = 0, all_room = 0;
    for (int l = 0; l < count_; ++l) least += problem_.lower[l];
    spare_ = max(1 - least, 0.0);
    for (int l = 0; l < count_; ++l) all_room += room(l);
    crowded = all_room / count_ * size_ < 2 * spare_;
  }

  // Survivors come first in merit, and leave their weights. The others follow by sensitivity.
  STAGE bool sift() {
    const Arena::Scope scope(arena_);
    int* const places = arena_.array<int>(count_);
    int length = 0;
    if (problem_.bounded() || count_ <= kSiftedPerMember * size_) {
      for (int l = 0; l < count_; ++l) {
        if (room(l) > 0) places[length++] = l;
      }
    } else {
      const Vector<Real> leverage = arena_.vector(count_);
      for (int l = 0; l < count_; ++l) leverage[l] = merit_[l];
      const auto take = [&](int l) { places[length++] = l; };
      take_spread(arena_, leverage, count_, kSiftedPerMember * size_, take);
    }
    if (length == 0) return false;
    Sieve sieve(arena_, problem_, places, length, spare_);
    if (!sieve.run(crowded ? kCrowdedRoom / 2 : size_ / kSetsPerSurvivors)) return false;
    problem_.sensitivities(arena_, problem_.usable, sieve.found.dual, problem_.basis.s, merit_);
    for (int l = 0; l < count_; ++l) merit_[l] = -1 / (1 + merit_[l]);
    for (int n = 0; n < sieve.count; ++n) {
      const Sieve::Entry& entry = sieve.entries[n];
      merit_[entry.place] = entry.claim / entry.room;
      weights_[entry.place] = problem_.lower[entry.place] + entry.weight();
    }
    if (!crowded)
      size_ = min(size_, sieve.count + sieve.count / kSurvivorsPerSpare + problem_.basis.p / 2);
    return true;
  }

  PORTABLE void choose() {
    const Vector<Real> merit = problem_.capped ? arena_.vector(count_) : merit_;
    for (int l = 0; problem_.capped && l < count_; ++l) merit[l] = merit_[l];
    const auto take = [this](int l) { set_.add(l); };
    const int wanted = max(size_ - 1, 1);  // most spanning candidates are among the best
    if (warm) {
      take_best(arena_, merit, count_, wanted, take);
    } else {
      take_spread(arena_, merit, count_, wanted, take);
    }
    Set needed(arena_, scenarios_.several || limits_.m > 0 ? count_ : 0);
    int* const spanning = arena_.array<int>(problem_.basis.p);
    int found = 0;
    take_spanning(arena_, problem_, set_.places, set_.size, [&](int l) { spanning[found++] = l; });
    const auto need = [&](int l) {
      if (set_.size < kLargestSet - found) {
        needed.add(l);
        set_.add(l);
      }
    };
    for (int n = 1; n < scenarios_.count; ++n)
      take_spanning(arena_, scenarios_[n], set_.places, set_.size, need);
    limits_.extremes(need);
    double held = 0;
    for (int n = 0; n < set_.size; ++n) held += room(set_.places[n]);
    const bool roomy = !problem_.capped || held >= 2 * spare_;
    if (!roomy) set_.clear();
    for (int n = 0; n < found; ++n) set_.add(spanning[n]);
    for (int n = 0; n < needed.size; ++n) set_.add(needed.places[n]);
    if (roomy) return spread_over_members();
    fill_by_merit();
  }

  // The members hold all the spare weight: as the warm start has it, if that fits the caps.
  PORTABLE void spread_over_members() {
    const Vector<Real> above = arena_.vector(set_.size);
    double total = 0;
    for (int n = 0; n < set_.size; ++n) {
      const int l = set_.places[n];
      above[n] = max<Real>(weights_[l] - problem_.lower[l], 0);
      total += above[n];
    }
    warm &= total > 0 && !problem_.capped;
    if (!warm) {
      total = 0;
      for (int n = 0; n < set_.size; ++n) above[n] = room(set_.places[n]);
      for (int n = 0; n < set_.size; ++n) total += above[n];
    }
    for (int l = 0; l < count_; ++l) weights_[l] = problem_.lower[l];
    for (int n = 0; n < set_.size; ++n) {
      weights_[set_.places[n]] += above[n] * (spare_ / nonzero(Real(total)));
    }
  }

  // The spanning members get a share, the best are filled to their caps, and those on either side
  // of the dividing line join the set.
  PORTABLE void fill_by_merit() {
    const View<Real> upper = problem_.upper;
    double left = spare_;
    warm = false;
    for (int l = 0; l < count_; ++l) weights_[l] = problem_.lower[l];
    for (int n = 0; n < set_.size; ++n) {
      const int l = set_.places[n];
      const Real share = min(room(l), spare_ / set_.size) / 2;
      weights_[l] += share;
      left -= share;
    }
    Ranked* const items = arena_.array<Ranked>(count_);
    for (int l = 0; l < count_; ++l) items[l] = {merit_[l] == merit_[l] ? merit_[l] : 0, l};
    const Poured poured(items, count_, left, [&](int l) { return upper[l] - weights_[l]; });
    for (int n = 0; n < poured.full; ++n) weights_[items[n].place] = upper[items[n].place];
    if (poured.full < count_) {
      const int last = items[poured.full].place;
      weights_[last] = min<Real>(weights_[last] + poured.rest, upper[last]);
      set_.add(last);
    }
    const int side = min(size_ + kCrowdedRoom, kLargestSet - set_.size) / 2;
    const int first = max(poured.full - side, 0), end = min(poured.full + side, count_);
    split_at(items, items + first, items + poured.full);
    split_at(items + poured.full, items + end, items + count_);
    for (int n = first; n < end; ++n) set_.add(items[n].place);
  }

  Arena& arena_;
  const Scenarios& scenarios_;
  const Limits& limits_;
  const Prepared& problem_;  // the first scenario, for the bounds that they share
  Set& set_;
  const Vector<Real> weights_, merit_;
  const int count_;
  int size_;
  Real spare_ = 1;  // the weight that the lower bounds leave
};

}  // namespace
}  // namespace jaxalloc
