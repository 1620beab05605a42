// The search for whole runs: where its walks start, and how many there are. The twin of
// methods/runs/search.py.
//
// Walks run side by side in waves, and what each finds depends only on its number and on the waves
// before it. So the result is the same on any number of threads. An objective with kinks gets a
// series of walks under each kind of guidance. They share the best design, and take turns.
#pragma once

#include "runs/contenders.h"

namespace jaxalloc {
namespace {

constexpr double kMostScanned = 3e7;  // multiply-adds in a step, up to which everyone is listed
constexpr double kFullEffort = 1e11;  // the most multiply-adds in a series of walks
constexpr double kWideGap = 0.02;     // a gap this wide gets the full effort
constexpr int kFirstWave = 2, kWave = 4;
constexpr int kMostWalks = 4096;
constexpr int kConvincing = 6;  // the search ends when this times p walks have found the best score
constexpr int kFruitless = 96;  // from this many walks on, stop if the latter half set no record
constexpr int kConfirmed = 3;   // but if fewer walks than this have found the best score,
constexpr double kLeastEffort = 0.05;  // not before this share of the effort is spent
constexpr int kLongestStride = 32;
constexpr int kBisections = 60;
constexpr double kWorthNarrowing = 0.75;  // of its length, to which the list must shrink

// Whether every step can scan so many candidates.
inline bool can_list(const Scenarios& scenarios, int runs, int count) {
  const double entries = double(count) * scenarios[0].usable.r * scenarios[0].usable.p;
  const double scanned = scenarios.count * entries * (min(runs, kLeaving) + scenarios.p);
  return scanned <= kMostScanned || count <= 2 * kListed;
}

class RunSearch {
 public:
  RunSearch(Arena& arena, const SearchSpace& space, uint64_t seed)
      : best{arena.array<int>(space.count)},
        arena_(arena),
        space_(space),
        broad_{Guidance::kBroad, seed},
        sharp_{Guidance::kSharp, Random(seed).bits()} {}

  Record best;

  void run(int starts) {
    Record records[kWave];
    for (Record& record : records) record.counts = arena_.array<int>(space_.count);
    for (;;) {
      const bool broad_is_open = !finished(broad_, starts);
      const bool sharp_is_open = space_.scenarios.has_kinks && !finished(sharp_, starts);
      if (!broad_is_open && !sharp_is_open) return;
      const bool sharp_is_next = sharp_is_open && (!broad_is_open || sharp_.work < broad_.work);
      narrow();
      run_wave(sharp_is_next ? sharp_ : broad_, records);
    }
  }

 private:
  // The walks under one guidance.
  struct Series {
    Guidance guidance;
    uint64_t seed;
    int done = 0;
    int last_record = 0;    // the number of its last walk that set one
    int confirmations = 0;  // its fresh walks that have found the best score
    double work = 0;        // in multiply-adds
  };

  // Leaves out the candidates that are in no better design than the best so far. Under constraints
  // or with kinks, the optimum's sensitivities alone do not tell which.
  void narrow() {
    if (space_.charges.m > 0 || space_.scenarios.has_kinks || !(best.score > narrowed_at_)) return;
    narrowed_at_ = best.score;
    if (!contenders_) contenders_ = make<Contenders>(arena_, space_);
    const double least = contenders_->least_sensitivity(best.score);
    const auto stays = [&](int l) {
      const bool is_out = contenders_->sensitivity(l) < least || space_.upper[l] == 0;
      return !is_out || best.counts[l] > 0;  // which keeps those with a lower bound too
    };
    int size = 0;
    for (int l = 0; l < space_.count; ++l) size += stays(l);
    if (size > kWorthNarrowing * listed() || !can_list(space_.scenarios, space_.runs, size)) return;
    int *const places = arena_.array<int>(size), *const upper = arena_.array<int>(space_.count);
    for (int l = 0, place = 0; l < space_.count; ++l) {
      upper[l] = stays(l) ? space_.upper[l] : 0;
      if (stays(l)) places[place++] = l;
    }
    space_.upper = upper;
    space_.everyone = make<Shortlist>(arena_, space_.scenarios, places, size, space_.runs);
  }

  int listed() const { return space_.everyone ? space_.everyone->size : space_.count; }
  int any_listed(Random& random) const {
    const int member = random.below(listed());
    return space_.everyone ? space_.everyone->places[member] : member;
  }

  void run_wave(Series& series, Record* records) {
    const int size = series.done ? kWave : kFirstWave;
    // The first to reach the ceiling wins, counted in steps.
    std::atomic<int> deadline{kLongestWalk};
    arena_.share(size, series.done ? series.work : kInfinity, [&](int n, Arena& own) {
      records[n] = {records[n].counts};
      Random random(Random(series.seed + series.done + n).bits());
      int* const counts = own.array<int>(space_.count);
      start(own, series.done + n, random, counts);
      Walk(own, space_, counts, random, series.guidance).run(records[n], deadline);
      for (int seen = deadline; records[n].score >= space_.ceiling && records[n].steps < seen;) {
        deadline.compare_exchange_weak(seen, records[n].steps);
      }
    });
    for (int n = 0; n < size; ++n) {
      const bool won = records[n].score >= space_.ceiling && records[n].steps == deadline;
      if (deadline == kLongestWalk || (won && best.score < space_.ceiling))
        take(records[n], series.done + n, series);
    }
    series.done += size;
  }

  bool finished(const Series& series, int starts) const {
    const int done = series.done;
    if (best.score >= space_.ceiling) return true;
    if (done == 0) return false;
    const double gap = min((space_.ceiling - best.score) / kWideGap, 1.0);
    // Under constraints the last digits are a packing problem, which takes many tries.
    const double effort = kFullEffort * (space_.charges.m > 0 ? sqrt(gap) : gap);
    const bool doubtful = series.confirmations < kConfirmed && series.work < kLeastEffort * effort;
    const bool fruitless = done >= max(kFruitless, 2 * series.last_record);
    const bool stale = space_.charges.m == 0 && fruitless && !doubtful;
    const bool convinced = series.confirmations >= kConvincing * space_.scenarios.p;
    return done >= starts && (series.work >= effort || done >= kMostWalks || stale || convinced);
  }

  void take(const Record& record, int number, Series& series) {
    series.work += record.work;
    best.feasible |= record.feasible;
    const Real noise = kRecordNoise * kEpsilon;
    if (record.score > best.score + noise) {
      best.score = record.score;
      broad_.confirmations = 0;
      sharp_.confirmations = 0;
      series.last_record = number;
      __builtin_memcpy(best.counts, record.counts, sizeof(int) * space_.count);
    }
    series.confirmations += record.score >= best.score - noise && !resumes(number);
  }

  // Whether a walk starts near the best design so far.
  bool resumes(int number) const {
    return number >= kFirstWave && (number % 2 == 1 || (space_.charges.m > 0 && number % 4 == 2));
  }

  // The rounded optimum, then random roundings or the best so far, with some runs moved at random.
  void start(Arena& arena, int number, Random& random, int* counts) const {
    const Arena::Scope scope(arena);
    if (number == 0) return round_efficiently(arena, counts);
    const bool resumed = resumes(number) && best.score > -kInfinity;
    if (resumed) {
      std::copy_n(best.counts, space_.count, counts);
    } else {
      round_randomly(arena, random, counts);
    }
    const int reach = min(space_.runs, 4 * space_.scenarios.p + 8);
    const int moves = number == 1 ? 0 : 1 + random.below(resumed ? reach / 2 + 1 : reach);
    scatter(arena, moves, random, counts);
  }

  Real weight(int l) const { return space_.scenarios[0].init[l]; }
  int within(int l, double runs) const {
    return min<double>(max<double>(runs, space_.lower[l]), space_.upper[l]);
  }

  // Pukelsheim and Rieder's ⌈t w⌉, with ties going to the larger weight.
  void round_efficiently(Arena& arena, int* counts) const {
    int* const held = arena.array<int>(space_.count);
    int size = 0;
    int64_t fixed = 0;
    for (int l = 0; l < space_.count; ++l) {
      if (weight(l) > 0) {
        held[size++] = l;
      } else {
        fixed += space_.lower[l];
      }
    }
    const auto rounded = [&](int l, double t) { return within(l, __builtin_ceil(t * weight(l))); };
    double low = 0, high = 1.01 * space_.runs + 1;
    for (int round = 0; round < kBisections; ++round) {
      const double middle = (low + high) / 2;
      int64_t sum = fixed;
      for (int n = 0; n < size; ++n) sum += rounded(held[n], middle);
      if (sum <= space_.runs) {
        low = middle;
      } else {
        high = middle;
      }
    }
    Real* const merit = arena.vector(space_.count);
    for (int l = 0; l < space_.count; ++l) {
      counts[l] = rounded(l, low);
      merit[l] = weight(l) + (rounded(l, high) > counts[l]);
    }
    fill(arena, merit, counts);
  }

  // Each candidate gets its share rounded down, and the rest of it as a chance of one run more.
  // Under constraints the draws are systematic, which keeps the totals of neighbours.
  void round_randomly(Arena& arena, Random& random, int* counts) const {
    Real* const merit = arena.vector(space_.count);
    double carried = random.uniform();
    int64_t sum = 0;
    for (int l = 0; l < space_.count; ++l) {
      const double share = double(weight(l)) * space_.runs;
      counts[l] = within(l, __builtin_floor(share));
      sum += counts[l];
      const double rest = max(share - counts[l], 0.0);
      carried += rest;
      merit[l] = space_.charges.m ? __builtin_floor(carried) + rest : rest / random.uniform();
      carried -= __builtin_floor(carried);
    }
    if (sum > space_.runs) return round_efficiently(arena, counts);
    fill(arena, merit, counts);
  }

  // Adds runs in order of merit, one to each candidate with room, until they are all placed.
  void fill(Arena& arena, const Real* merit, int* counts) const {
    Real* const open = arena.vector(space_.count);
    for (int64_t placed = 1; placed > 0;) {
      int64_t missing = space_.runs;
      for (int l = 0; l < space_.count; ++l) {
        missing -= counts[l];
        open[l] = counts[l] < space_.upper[l] ? merit[l] : -kInfinity;
      }
      placed = 0;
      if (missing > 0)
        take_best(arena, open, space_.count, min<int64_t>(missing, space_.count), [&](int l) {
          ++counts[l];
          ++placed;
        });
    }
  }

  void scatter(Arena& arena, int moves, Random& random, int* counts) const {
    int* const support = arena.array<int>(space_.count);
    int size = 0;
    for (int l = 0; l < space_.count; ++l) {
      if (counts[l] > space_.lower[l]) support[size++] = l;
    }
    // Designs that use up a limit exactly may lie far along the support, so many runs go together.
    if (space_.charges.m > 0 && size > 1 && moves > 0 && random.below(4) > 0) {
      const int from = support[random.below(size)], to = support[random.below(size)];
      const int most = min(counts[from] - space_.lower[from], space_.upper[to] - counts[to]);
      const int runs = random.below(min(most, kLongestStride) + 1);
      if (runs > 1) {
        counts[from] -= runs;
        counts[to] += runs;
        return;
      }
    }
    for (int tries = 0; size > 0 && moves > 0 && tries < 4 * moves + 16; ++tries) {
      const int from = support[random.below(size)], to = any_listed(random);
      if (counts[from] > space_.lower[from] && counts[to] < space_.upper[to]) {
        --counts[from];
        ++counts[to];
        --moves;
      }
    }
  }

  Arena& arena_;
  SearchSpace space_;
  Series broad_, sharp_;
  const Contenders* contenders_ = nullptr;
  Real narrowed_at_ = -kInfinity;  // the best score at the last call of `narrow`
};

// Leaves the counts zero if it finds no design. `needed` is then the runs that would estimate the
// criterion, or 0 if it was the constraints that could not be met.
inline void exchange(const RunRequest<Real>& call, int64_t index, Arena& arena) {
  const Real ceiling = *call.ceiling[index];
  if (!finite(ceiling)) return;
  const Scenarios scenarios(arena, call.problems, index);
  if (scenarios.fault != kNoFault) return;
  const List& usable = scenarios[0].usable;
  const int count = usable.count, runs = *call.runs[index];
  int *const lower = arena.array<int>(count), *const upper = arena.array<int>(count);
  int* const places = arena.array<int>(count);
  int least = 0;
  for (int l = 0; l < count; ++l) {
    lower[l] = call.lower[index][usable.position(l)];
    least += lower[l];
    upper[l] = call.upper[index][usable.position(l)];
    places[l] = l;
  }
  const Shortlist* everyone = nullptr;
  if (can_list(scenarios, runs, count)) {
    everyone = make<Shortlist>(arena, scenarios, places, count, runs);
  }
  const Charges charges(arena, call.problems.constraints, call.allowances[index],
                        call.problems.candidates.k, scenarios[0]);
  const Real noise = kRecordNoise * kEpsilon * (1 + abs(ceiling));
  const Real enough = ceiling - scenarios.shift - max(*call.problems.tol[index] / 100, noise);
  const SearchSpace space = {scenarios, charges, lower, upper, count, runs, enough, everyone};
  const int32_t* const key = call.key[index];
  RunSearch search(arena, space,
                   Random(uint64_t{uint32_t(key[0])} << 32 | uint32_t(key[1])).bits());
  search.run(call.starts);
  for (int l = 0; l < count; ++l) call.counts[index][usable.position(l)] = search.best.counts[l];
  if (search.best.score > -kInfinity || !search.best.feasible) return;
  int* const counts = arena.array<int>(count);
  std::copy_n(lower, count, counts);
  // A sharp guide that has followed nothing is the sum of the variances.
  Walk walk(arena, space, counts, Random(0),
            scenarios.has_kinks ? Guidance::kSharp : Guidance::kBroad);
  *call.needed[index] = max(least + walk.runs_to_estimate(), runs + 1);
}

}  // namespace
}  // namespace jaxalloc
