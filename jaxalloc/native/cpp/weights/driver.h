// The loop of the certified method. The twin of methods/weights/driver.py.
//
// A few problems are in hand at once. Those whose working sets are small share a round, one in each
// lane; a large set has its round alone. The choice rests on the set's size and nothing else, so a
// problem gets the same bits in any batch. A finished problem gives up its lane between rounds.
#pragma once

#include "objective/cones.h"
#include "weights/status.h"
#include "weights/working_set.h"

namespace jaxalloc {
namespace {

constexpr int kMostInLanes = 60;                // larger systems in lanes overflow the second cache
constexpr double kMostEntriesInHand = 1 << 16;  // longer lists are taken on one at a time

// One problem in hand, with the memory that lasts as long as it does.
class Slot {
 public:
  Slot() = default;
  PORTABLE explicit Slot(Team* team) : arena_(team) {}

  PORTABLE bool busy() const { return set_ != nullptr; }
  PORTABLE WorkingSet& set() { return *set_; }

  PORTABLE const Scenarios& scenarios() const { return *scenarios_; }

  STAGE void begin(const Solve<Real>& call, int64_t index) {
    arena_.clear();
    scenarios_ = make<Scenarios>(arena_, call.problems, index);
    const Scenarios& each = *scenarios_;
    for (int n = 0; n < call.problems.scenarios; ++n) call.faults[index][n] = each[n].fault;
    if (each.fault != kNoFault) return fail(call, index, each.fault);
    set_ = make<WorkingSet>(arena_, call.problems, each);
  }

  STAGE void advance(const Solve<Real>& call, const Round<Real>& round) {
    set_->advance(round);
    if (!set_->live) {
      finish(call);
      set_ = nullptr;
    }
  }

 private:
  STAGE void finish(const Solve<Real>& call) {
    const Scenarios& each = *scenarios_;
    const int64_t index = each[0].index;
    for (int j = 0; j < call.problems.constraints.m; ++j)
      call.multipliers[index][j] = set_->multipliers[j];
    write_kinks(call, index);
    if (set_->fault != kNoFault) return fail(call, index, set_->fault);
    set_->write_weights(call.weights[index]);
    for (int n = 0; n < each.count && call.dual_columns > 0; ++n) {
      const Arena::Scope scope(arena_);
      const int s = min(call.dual_columns, each[n].basis.dual_columns());
      Real* const stored =
          call.dual[index] + int64_t{n} * call.problems.candidates.p * call.dual_columns;
      store(each[n].unwhitened(arena_, set_->dual.at(n * each.p, 0), s), each[n].basis.p, s, stored,
            call.dual_columns);
    }
    const Real value = call.as_score ? set_->score + each.shift : each[0].value(set_->score);
    conclude(call, index, {value, set_->bound, 0, set_->iterations});
  }

  PORTABLE void write_kinks(const Solve<Real>& call, int64_t index) const {
    const Scenarios& each = *scenarios_;
    for (int n = 0; n < call.emphasis.stride; ++n) {
      call.emphasis[index][n] = set_->emphasis[n];
      call.scores[index][n] = set_->scores[n] - each.relative_shifts[n] + each.own_shift(n);
    }
    set_->rows.each([&](int n, const RowSet& set) {
      Real* const stored = call.row_emphasis[index] + int64_t{n} * call.most_rows;
      for (int j = 0; j < each[n].basis.s; ++j) stored[j] = set.emphasis[j];
    });
  }

  Arena arena_;
  const Scenarios* scenarios_ = nullptr;
  WorkingSet* set_ = nullptr;
};

class Driver {
 public:
  PORTABLE Driver(const Solve<Real>& call, Bucket& bucket, Team& team)
      : call_(call), bucket_(bucket), scratch_(&team), slots_{Slot(&team)} {}

  PORTABLE void run() {
    const double entries = double(bucket_.k) * call_.problems.candidates.r * bucket_.p;
    const int width = entries > kMostEntriesInHand ? 1 : kLanes;
    for (;;) {
      int largest = 0;
      for (int lane = 0; lane < width; ++lane) {
        if (make_ready(slots_[lane])) largest = max(largest, slots_[lane].set().size());
      }
      if (largest == 0) return;
      const Arena::Scope scope(scratch_);
      hand_out(round_in_lanes(largest));
    }
  }

 private:
  PORTABLE bool fits_in_a_lane(Slot& slot) const {
    const int order = slot.set().size() + call_.problems.constraints.m;
    return call_.problems.scenarios == 0 && max(order, slot.set().rows.largest()) <= kMostInLanes;
  }

  // Brings a slot to a round with a small set. False when the bucket is used up.
  PORTABLE bool make_ready(Slot& slot) {
    for (;;) {
      if (!slot.busy()) {
        const int64_t index = bucket_.claim();
        if (index < 0) return false;
        slot.begin(call_, index);
      } else if (!fits_in_a_lane(slot)) {
        const Arena::Scope scope(scratch_);
        slot.advance(call_, round_alone(slot));
      } else {
        return true;
      }
    }
  }

  PORTABLE Round<Real> round_alone(Slot& slot) {
    if (slot.scenarios().has_kinks) return round_with_cones(slot);
    return slot.scenarios().several ? round_of_average(slot) : round_of_one_model(slot);
  }

  STAGE Round<Real> round_of_one_model(Slot& slot) {
    const Members<Real> members = slot.set().restricted(scratch_);
    return solve_round(scratch_, members, Assessor<Real>(scratch_, members));
  }

  STAGE Round<Real> round_of_average(Slot& slot) {
    const Members<Real> members = slot.set().restricted(scratch_);
    return solve_round(scratch_, members, smooth_scenarios(slot));
  }

  STAGE Round<Real> round_with_cones(Slot& slot) {
    const WorkingSet& set = slot.set();
    const Members<Real> members = set.restricted(scratch_);
    Average smooth = smooth_scenarios(slot);
    const auto kinked = [&](int n) { return n == 0 ? members : set.model(scratch_, n); };
    return solve_round(
        scratch_, members,
        Cones<Real>(scratch_, slot.scenarios(), members, set.rows.largest(), &smooth, kinked));
  }

  PORTABLE Average smooth_scenarios(Slot& slot) {
    const auto model = [&](Arena& arena, int n) { return slot.set().model(arena, n); };
    return Average(scratch_, slot.scenarios(), slot.set().size(), model);
  }

  STAGE Round<Lanes> round_in_lanes(int largest) {
    const Scenarios* like = nullptr;  // the cones read the rule and the sizes from any one problem
    int most_rows = 0;
    for (Slot& slot : slots_) {
      if (!slot.busy()) continue;
      like = &slot.scenarios();
      most_rows = max(most_rows, slot.set().rows.largest());
    }
    const Members<Lanes>& members = in_lanes(largest, most_rows);
    if (!like->has_kinks) return solve_round(scratch_, members, Assessor<Lanes>(scratch_, members));
    const auto kinked = [&](int) { return members; };
    return solve_round(scratch_, members,
                       Cones<Lanes>(scratch_, *like, members, most_rows, nullptr, kinked));
  }

  // The busy slots' problems, with room for so many candidates and rows of `Largest`.
  STAGE const Members<Lanes>& in_lanes(int largest, int most_rows) {
    Members<Lanes>* members = nullptr;
    for (int lane = 0; lane < kLanes; ++lane) {
      if (!slots_[lane].busy()) continue;
      const Members<Real> one = slots_[lane].set().restricted(scratch_);
      if (!members) {
        Basis<Real> sizes = one.basis;
        sizes.s = max(sizes.s, most_rows);
        members =
            make<Members<Lanes>>(scratch_, largest, one.r, one.capped, sizes, one.constraints.m);
      }
      put_in_lane(one, slots_[lane].set().size(), *members, lane);
    }
    return *members;
  }

  STAGE void hand_out(const Round<Lanes>& round) {
    for (int lane = 0; lane < kLanes; ++lane) {
      if (!slots_[lane].busy()) continue;
      const Arena::Scope scope(scratch_);
      slots_[lane].advance(call_, from_lane(scratch_, round, lane));
    }
  }

  const Solve<Real>& call_;
  Bucket& bucket_;
  Arena scratch_;
  Slot slots_[kLanes];  // only the first is ever long enough to want the team
};

}  // namespace
}  // namespace jaxalloc
