// One walk of the tabu search over whole runs. The twin of methods/runs/tabu.py.
//
// Each step moves one run, to the best effect, even if that makes the design worse. A move may not
// be undone for a few steps, which carries the walk out of local optima. Constraints may be broken
// at a penalty that rises while they are and falls while they are not, so that two or more moves in
// a row make the swaps that an equality needs.
//
// Moves are ranked by a `Guide`, and records are kept by the objective itself.
#pragma once

#include "algebra/ranking.h"
#include "runs/choice.h"

namespace jaxalloc {
namespace {

constexpr int kLeaving = 32;              // each step weighs taking a run from this many candidates
constexpr int kWalkPatience = 10;         // steps without a record, before a walk ends
constexpr int kPatiencePerParameter = 4;  // further such steps for each parameter
constexpr int kLeastTenure = 2, kLongestBan = 12, kLongestStay = 6;
constexpr double kStepOverhead = 3e3;         // in multiply-adds
constexpr int kPatienceUnderConstraints = 2;  // multiplies the patience: most steps are infeasible
constexpr int kLongestWalk = 100000;
constexpr int kListed = 2048;  // newcomers on the shortlist, where not everyone fits
constexpr double kPenaltyChange = 1.3;
constexpr Real kRecordNoise = 64;  // a record must be better by this many ε
constexpr Real kRoughness = 1e-3;  // a rough score is never further below the true one

// SplitMix64.
class Random {
 public:
  explicit Random(uint64_t seed) : state_(seed) {}
  uint64_t bits() {
    state_ += 0x9e3779b97f4a7c15;
    uint64_t z = (state_ ^ (state_ >> 30)) * 0xbf58476d1ce4e5b9;
    z = (z ^ (z >> 27)) * 0x94d049bb133111eb;
    return z ^ (z >> 31);
  }
  int below(int end) { return (bits() >> 32) * end >> 32; }
  double uniform() { return ((bits() >> 11) + 0.5) * 0x1p-53; }

 private:
  uint64_t state_;
};

// What all walks share. Arrays have an entry for each usable candidate.
struct SearchSpace {
  const Scenarios& scenarios;
  const Charges& charges;
  const int *lower, *upper;
  int count, runs;
  Real ceiling;               // a score that cannot be beaten
  const Shortlist* everyone;  // all that may have runs; null if there are too many
};

// The best feasible design of a walk.
struct Record {
  int* counts;
  Real score = -kInfinity;
  bool feasible = false;  // the walk met the constraints at some time
  int steps = 0;
  double work = 0;  // in multiply-adds
};

class Walk {
 public:
  // `counts` is where it starts, and is used up.
  Walk(Arena& arena, const SearchSpace& space, int* counts, Random random, Guidance guidance)
      : arena_(arena),
        space_(space),
        scenarios_(space.scenarios),
        counts_(counts),
        random_(random),
        ledger_(arena, space.charges),
        guide_(arena, scenarios_, guidance),
        matrices_(arena.array<Table>(scenarios_.count)),
        row_(arena.vector(scenarios_.p)),
        banned_until_(arena.array<int>(space.count)),
        kept_until_(arena.array<int>(space.count)),
        penalty_(1.0 / space.runs) {
    for (int n = 0; n < scenarios_.count; ++n)
      matrices_[n] = arena.matrix(scenarios_.p, scenarios_.p);
  }

  // Goes on until its patience ends, it reaches the ceiling, or it passes step `deadline`.
  void run(Record& record, const std::atomic<int>& deadline) {
    const int patience = (kWalkPatience + kPatiencePerParameter * scenarios_.p) *
                         (space_.charges.m ? kPatienceUnderConstraints : 1);
    double least_violation = kInfinity;
    for (int last_record = 0;;) {
      const Arena::Scope scope(arena_);
      open();
      for (const int end = step_ + steps_per_list(); step_ < end; ++step_) {
        const double violation = ledger_.violation();
        if (violation < least_violation) {
          least_violation = violation;
          last_record = step_;
        }
        const Real needed = record.score - kRoughness;
        const Real rough = scenarios_.has_kinks ? guide_.follow(matrices_, needed) : kInfinity;
        record.feasible |= violation == 0;
        if (violation == 0 && rough >= needed && keep_if_best(record)) last_record = step_;
        record.steps = step_;
        record.work += step_cost();
        const bool tired = step_ - last_record >= patience || step_ >= deadline.load();
        if (tired || record.score >= space_.ceiling) return;
        penalty_ = violation > 0 ? penalty_ * kPenaltyChange : penalty_ / kPenaltyChange;
        penalty_ = min(max(penalty_, 1e-12), 1e6);
        step(violation);
      }
    }
  }

  // How many runs it takes to estimate the criterion, adding the most useful one each time.
  int runs_to_estimate() {
    int added = 0;
    for (const int none = -1; added < scenarios_.p * scenarios_.count; ++added) {
      const Arena::Scope scope(arena_);
      open();
      if (true_score(arena_, scenarios_, matrices_) > -kInfinity) break;
      for (int n = 0; n < list_->size; ++n)
        barred_[n] = count_of(n) > 0 || space_.upper[list_->places[n]] == 0 ? -kInfinity : 0;
      penalty_ = 0;
      const Move move = chooser().best_ranked(&none, 1, 0).moves[0];
      if (move.to < 0) break;
      ++counts_[list_->places[move.to]];
    }
    return added;
  }

 private:
  MoveChooser chooser() {
    return {arena_,  scenarios_, guide_,        list_, matrices_, row_,
            ledger_, barred_,    banned_until_, step_, penalty_};
  }
  int count_of(int member) const { return counts_[list_->places[member]]; }

  // The multiply-adds in ranking a step's moves, in judging one move, and in a whole step.
  double ranking_cost() const {
    const double p = scenarios_.p;
    const int leaving = min<int>(kLeaving, support_size_);
    const double rows = list_->r == 1 ? leaving + p : leaving * list_->r * p;
    const int products = guide_.basis(0).is_d() ? 1 : 6;  // measured: the divisions weigh much
    return guide_.watched *
           (list_->size * (p + 8) * rows * products + 8 * p * p * p + kStepOverhead);
  }
  double judging_cost() const {
    double cost = 0;
    for (int s = 0; s < scenarios_.count; ++s) {
      const double p = scenarios_[s].basis.p, columns = scenarios_[s].basis.s;
      cost += p * (p / 2 + 4) * columns + 8 * p * p * p + kStepOverhead;
    }
    return cost;
  }
  double step_cost() const {
    if (!scenarios_.has_kinks) return ranking_cost();
    return ranking_cost() + (guide_.is_sharp ? 1 + kJudged : 1) * judging_cost();
  }
  int steps_per_list() const { return space_.everyone ? 256 : max(16, space_.count / kListed / 2); }

  // Chooses the shortlist, and adds up the information and the ledger afresh.
  void open() {
    list_ = space_.everyone ? space_.everyone : new_shortlist();
    support_ = arena_.array<int>(list_->size);
    support_size_ = 0;
    barred_ = arena_.vector(list_->size + kStrip);
    for (int n = 0; n < list_->size; ++n) {
      if (count_of(n) > 0) support_[support_size_++] = n;
      barred_[n] = may_enter(n) ? 0 : -kInfinity;
    }
    for (int n = 0; n < kStrip; ++n) barred_[list_->size + n] = -kInfinity;
    for (int s = 0; s < scenarios_.count; ++s) {
      const Basis<Real>& basis = scenarios_[s].basis;
      copy(basis.prior, basis.p, basis.p, matrices_[s]);
      for (int n = 0; n < support_size_; ++n)
        add(s, support_[n], count_of(support_[n]), matrices_[s]);
    }
    ledger_.recount(counts_, list_->places, support_, support_size_);
  }

  // The design's own candidates, the most sensitive ones, and as many at random.
  const Shortlist* new_shortlist() {
    const int count = space_.count;
    Real* const merit = arena_.vector(count);
    {
      const Arena::Scope scope(arena_);
      const Table dual = arena_.matrix(scenarios_.count * scenarios_.p, scenarios_.s);
      const auto share = [this](int l) { return Real(counts_[l]) / space_.runs; };
      for (int s = 0; s < scenarios_.count; ++s)
        find_dual(arena_, scenarios_[s], guide_.basis(s), share, dual.at(s * scenarios_.p, 0));
      scenarios_.sensitivities(arena_, dual, merit);
    }
    int* const places = arena_.array<int>(min(count, space_.runs + 2 * kListed));
    int size = 0;
    const auto take = [&](int l) {
      places[size++] = l;
      merit[l] = -kInfinity;
    };
    for (int l = 0; l < count; ++l) {
      if (counts_[l] > 0) take(l);
    }
    const Real* const weights = scenarios_[0].init;
    for (int l = 0; space_.charges.m > 0 && l < count; ++l) merit[l] += weights[l] * space_.runs;
    take_spread(arena_, merit, count, kListed * 3 / 4, take);
    for (int n = 0; n < kListed / 4; ++n) {
      if (const int l = random_.below(count); merit[l] > -kInfinity) take(l);
    }
    return make<Shortlist>(arena_, scenarios_, places, size, space_.runs);
  }

  void add(int scenario, int member, Real runs, Table matrix) const {
    list_->add(scenario, member, runs, scenarios_[scenario].basis.p, row_, matrix);
  }

  bool may_enter(int member) const {
    const int l = list_->places[member];
    return counts_[l] < space_.upper[l];
  }

  bool keep_if_best(Record& record) const {
    const Real now = true_score(arena_, scenarios_, matrices_);
    if (!(now > record.score + kRecordNoise * kEpsilon)) return false;
    record.score = now;
    __builtin_memcpy(record.counts, counts_, sizeof(int) * space_.count);
    return true;
  }

  void step(double violation) {
    const Arena::Scope scope(arena_);
    int* const leaving = arena_.array<int>(kLeaving);
    const int count = choose_leaving(leaving);
    const Move move = count ? chooser().best_move(leaving, count, violation) : Move{};
    if (move.to < 0) return;
    shift(move.from, -1);
    shift(move.to, 1);
    if (space_.charges.m > 0) ledger_.recount(counts_, list_->places, support_, support_size_);
    const auto tenure = [&](int longest) {
      return step_ + kLeastTenure + random_.below(longest - kLeastTenure);
    };
    banned_until_[list_->places[move.from]] = tenure(kLongestBan);
    kept_until_[list_->places[move.to]] = tenure(kLongestStay);
  }

  void shift(int member, int runs) {
    if (count_of(member) == 0) support_[support_size_++] = member;
    counts_[list_->places[member]] += runs;
    if (count_of(member) == 0) {
      *std::find(support_, support_ + support_size_, member) = support_[support_size_ - 1];
      --support_size_;
    }
    barred_[member] = may_enter(member) ? 0 : -kInfinity;
    for (int s = 0; s < scenarios_.count; ++s) add(s, member, runs, matrices_[s]);
  }

  // The members that may lose a run. Of too many, half are the cheapest to lose, and half random.
  int choose_leaving(int* leaving) {
    int* const able = arena_.array<int>(support_size_);
    int count = 0, chosen = 0;
    for (int n = 0; n < support_size_; ++n) {
      const int l = list_->places[support_[n]];
      if (counts_[l] > space_.lower[l] && step_ >= kept_until_[l]) able[count++] = support_[n];
    }
    if (count <= kLeaving) return std::copy(able, able + count, leaving) - leaving;
    const int s = guide_.scenario(random_.below(guide_.watched));
    const int p = guide_.basis(s).p, columns = guide_.basis(s).s;
    const MoveScorer scorer(arena_, guide_.basis(s), matrices_[s]);
    const Table rows = arena_.matrix(p, count), seen = arena_.matrix(columns, count);
    Real* const merit = arena_.vector(count);
    for (int a = 0; a < list_->r; ++a) {
      for (int n = 0; n < count; ++n) {
        for (int j = 0; j < p; ++j) rows(j, n) = list_->entry(s, able[n], a, j);
      }
      multiply(scorer.found.dual, rows, {p, columns, count}, seen);
      add_column_squares(seen, columns, count, merit);
    }
    for (int n = 0; n < count; ++n)
      merit[n] = -merit[n] - penalty_ * ledger_.change(list_->places[able[n]], -1);
    const auto take = [&](int n) { leaving[chosen++] = able[n]; };
    take_best(arena_, merit, count, kLeaving / 2, take);
    for (int n = 0; n < count; ++n)
      merit[n] = merit[n] > -kInfinity ? random_.uniform() : -kInfinity;
    take_best(arena_, merit, count, kLeaving / 2, take);
    return chosen;
  }

  Arena& arena_;
  const SearchSpace& space_;
  const Scenarios& scenarios_;
  int* const counts_;
  Random random_;
  Ledger ledger_;
  Guide guide_;
  Table* const matrices_;
  Real* const row_;
  int *const banned_until_, *const kept_until_;
  double penalty_;  // what a unit of violation costs, in score
  int step_ = 0;
  // The present shortlist, and its members that have runs.
  const Shortlist* list_ = nullptr;
  int* support_ = nullptr;
  int support_size_ = 0;
  Real* barred_ = nullptr;  // minus infinity for the members that are full, else 0
};

}  // namespace
}  // namespace jaxalloc
