// The loop of the certified method. The twin of methods/driver.py.
//
// A few problems are in hand at once. Those whose working sets are small share a round, one in each
// lane; a large set has its round alone. The choice rests on the set's size and nothing else, so a
// problem gets the same bits in any batch. A finished problem gives up its lane between rounds.
#pragma once

#include <optional>

#include "status.h"
#include "working_set.h"

namespace jaxalloc {
namespace {

constexpr int kMostInLanes = 60;                // larger systems in lanes overflow the second cache
constexpr double kMostEntriesInHand = 1 << 16;  // longer lists are taken on one at a time

// One problem in hand, with the memory that lasts as long as it does.
class Slot {
 public:
  Slot() = default;
  explicit Slot(Team* team) : arena_(team) {}

  bool busy() const { return set_.has_value(); }
  WorkingSet& set() { return *set_; }

  void begin(const Solve<Real>& call, int64_t index) {
    arena_.clear();
    problem_.emplace(arena_, call.problems, index, Prepared::kSolve);
    if (problem_->fault != kNoFault) return fail(call, index, problem_->fault);
    set_.emplace(arena_, *problem_);
  }

  void advance(const Solve<Real>& call, const Round& round) {
    set_->advance(round);
    if (set_->live) return;
    const Prepared& problem = *problem_;
    set_->write_weights(call.weights[problem.index]);
    if (const int s = min(call.dual_columns, problem.basis.s)) {
      const Table dual = problem.unwhitened(arena_, set_->dual, s);
      store(dual, problem.basis.p, s, call.dual[problem.index], call.dual_columns);
    }
    conclude(call, problem.index, {problem.value(set_->score), set_->bound, 0, set_->iterations});
    set_.reset();
  }

 private:
  Arena arena_;
  std::optional<Prepared> problem_;
  std::optional<WorkingSet> set_;
};

inline void put_in_lane(const Members<Real>& one, int count, Members<Lanes>& all, int lane) {
  const int p = one.basis.p;
  const auto put = [=](const Real* from, int length, Lanes* to) {
    for (int j = 0; j < length; ++j) to[j][lane] = from[j];
  };
  for (int a = 0; a < one.r; ++a) {
    for (int l = 0; l < count; ++l) put(one.rows[a * one.k + l], p, all.rows[a * all.k + l]);
  }
  for (int i = 0; i < p; ++i) {
    put(&one.basis.prior(i, i), p - i, &all.basis.prior(i, i));
    if (!one.basis.is_d()) put(one.basis.target[i], one.basis.s, all.basis.target[i]);
  }
  put(one.basis.real, p, all.basis.real);
  put(one.lower, count, all.lower), put(one.upper, count, all.upper),
      put(one.init, count, all.init);
  all.basis.rank[lane] = one.basis.rank, all.basis.rounding[lane] = one.basis.rounding;
  all.total[lane] = one.total, all.tol[lane] = one.tol, all.max_iter[lane] = one.max_iter;
}

inline Design<Real> from_lane(Arena& arena, const Design<Lanes>& all, int lane) {
  Design<Real> one(arena, all.k, all.p, all.s);
  for (int l = 0; l < all.k; ++l) one.weights[l] = all.weights[l][lane];
  for (int i = 0; i < all.p; ++i) {
    for (int j = 0; j < all.s; ++j) one.dual(i, j) = all.dual(i, j)[lane];
  }
  one.score = all.score[lane], one.witness = all.witness[lane], one.bound = all.bound[lane];
  one.gap = all.gap[lane], one.landed = all.landed[lane];
  return one;
}

class Driver {
 public:
  Driver(const Solve<Real>& call, Bucket& bucket, Team& team)
      : call_(call), bucket_(bucket), scratch_(&team), slots_{Slot(&team)} {}

  void run() {
    const double entries = double(bucket_.k) * call_.problems.candidates.r * bucket_.p;
    const int width = entries > kMostEntriesInHand ? 1 : kLanes;
    for (;;) {
      int largest = 0;
      for (int lane = 0; lane < width; ++lane) {
        if (make_ready(slots_[lane])) largest = max(largest, slots_[lane].set().size());
      }
      if (largest == 0) return;
      round_in_lanes(largest);
    }
  }

 private:
  // Brings a slot to a round with a small set. False when the bucket is used up.
  bool make_ready(Slot& slot) {
    for (;;) {
      if (!slot.busy()) {
        const int64_t index = bucket_.claim();
        if (index < 0) return false;
        slot.begin(call_, index);
      } else if (slot.set().size() > kMostInLanes) {
        round_alone(slot);
      } else {
        return true;
      }
    }
  }

  void round_alone(Slot& slot) {
    const Arena::Scope scope(scratch_);
    const Members<Real> members = slot.set().restricted(scratch_);
    const InteriorPoint<Real> search(scratch_, members);
    slot.advance(call_, {search.best, search.tightest.weights, int(search.iterations)});
  }

  void round_in_lanes(int largest) {
    const Arena::Scope scope(scratch_);
    std::optional<Members<Lanes>> members;
    for (int lane = 0; lane < kLanes; ++lane) {
      if (!slots_[lane].busy()) continue;
      const Members<Real> one = slots_[lane].set().restricted(scratch_);
      if (!members) members.emplace(scratch_, largest, one.r, one.capped, one.basis);
      put_in_lane(one, slots_[lane].set().size(), *members, lane);
    }
    const InteriorPoint<Lanes> search(scratch_, *members);
    for (int lane = 0; lane < kLanes; ++lane) {
      if (!slots_[lane].busy()) continue;
      const Arena::Scope own(scratch_);
      const Design<Real> best = from_lane(scratch_, search.best, lane);
      Real* const interior = scratch_.vector(members->k);
      for (int l = 0; l < members->k; ++l) interior[l] = search.tightest.weights[l][lane];
      slots_[lane].advance(call_, {best, interior, int(search.iterations[lane])});
    }
  }

  const Solve<Real>& call_;
  Bucket& bucket_;
  Arena scratch_;
  Slot slots_[kLanes];  // only the first is ever long enough to want the team
};

}  // namespace
}  // namespace jaxalloc
