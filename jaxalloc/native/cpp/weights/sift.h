// Narrow a long list down with cheap updates, so that Newton steps only have to finish.
//
// With many parameters, or caps that spread the weight over thousands, the support is too large to
// find by exchanges. The paper's updates, with momentum, find it roughly, and the candidates that
// fade are dropped as they go. This only proposes a first working set; it certifies nothing.
#pragma once

#include "algebra/ranking.h"
#include "objective/assess.h"
#include "prepare/prepared.h"

namespace jaxalloc {
namespace {

constexpr int kMostSiftings = 40;
constexpr Real kSiftRate = 1.5, kMomentum = 0.7;  // the fastest that seldom overshoot
constexpr Real kLargestPush = 2;       // a claim changes by at most about e² in one update
constexpr Real kFaded = 1e-2;          // this share of the mean weight, and falling, is dropped
constexpr Real kLeastUncapped = 0.02;  // the rate grows as less weight is below its caps
constexpr Real kLargestClaim = 1e6;    // times the room

class Sieve {
 public:
  // A candidate's weight above its lower bound is the lesser of its room and its claim.
  struct Entry {
    int place;
    Real room, claim, push;
    PORTABLE Real weight() const { return min(room, claim); }
  };
  Entry* const entries;
  int count = 0;
  Assessment<Real> found;  // of the last design

  // Starts from the candidates at `places`, which have room for the `spare` weight.
  PORTABLE Sieve(Arena& arena, const Prepared& problem, const int* places, int length, Real spare)
      : entries(arena.array<Entry>(length)),
        found(arena, problem.basis),
        arena_(arena),
        problem_(problem),
        spare_(spare),
        fixed_(arena.matrix(problem.basis.p, problem.basis.p)),
        positions_(arena.array<int>(length)),
        sensitivities_(arena.vector(length)) {
    for (; count < length; ++count) {
      const int l = places[count];
      entries[count] = {l, min(problem.upper[l] - problem.lower[l], spare), spare / length, 0};
    }
    copy(problem.basis.prior, problem.basis.p, problem.basis.p, fixed_);
    if (problem.floored) {
      add_information(arena, problem.usable, Weights{problem.lower}, problem.transform, fixed_);
    }
  }

  // Goes on until at most `enough` candidates are undecided. False if the list is too poor.
  STAGE bool run(int enough) {
    Real rate = kSiftRate * (problem_.basis.determinant ? 1 : 0.5), last_score = -kInfinity;
    for (int update = 0;; ++update) {
      const int undecided = fit_total();
      if (!assess()) return false;
      if (update == kMostSiftings || undecided <= enough) return true;
      const bool overshot = found.score < last_score;
      if (overshot) rate /= 2;
      push(rate, overshot ? 0 : kMomentum);
      drop_faded();
      last_score = found.score;
    }
  }

 private:
  // Scales the claims until the weights sum to the spare. Returns how many are below their caps.
  PORTABLE int fit_total() {
    double factor = 1;
    int undecided = 0;
    for (int step = 0; step < 20; ++step) {  // Newton's method on a concave, broken line
      double held = 0;
      uncapped_ = 0;
      undecided = 0;
      for (int n = 0; n < count; ++n) {
        const Real claim = factor * entries[n].claim, room = entries[n].room;
        const bool below = claim < room;
        held += below ? 0 : room;
        uncapped_ += below ? claim : 0;
        undecided += below;
      }
      if (abs(held + uncapped_ - spare_) < 1e-6 * spare_) break;
      factor *= uncapped_ > 0 ? max((spare_ - held) / uncapped_, 0.1) : 0.1;
    }
    for (int n = 0; n < count; ++n) {
      entries[n].claim = min<Real>(factor * entries[n].claim, kLargestClaim * entries[n].room);
    }
    return undecided;
  }

  PORTABLE bool assess() {
    const Arena::Scope scope(arena_);
    const Basis<Real>& basis = problem_.basis;
    List list = problem_.usable;
    for (int n = 0; n < count; ++n) positions_[n] = list.position(entries[n].place);
    list.positions = positions_;
    list.count = count;
    copy(fixed_, basis.p, basis.p, found.root);
    const auto weight_of = [this](int n) { return entries[n].weight(); };
    add_information(arena_, list, weight_of, problem_.transform, found.root);
    found.assess();
    if (!found.trusted) return false;
    problem_.sensitivities(arena_, list, found.dual, problem_.basis.s, sensitivities_);
    return true;
  }

  PORTABLE void push(Real rate, Real momentum) {
    double level = 0;
    for (int n = 0; n < count; ++n) {
      level += entries[n].claim < entries[n].room ? entries[n].claim * sensitivities_[n] : 0;
    }
    level = nonzero(Real(level / uncapped_));
    const Real pace = rate / max<Real>(uncapped_ / spare_, kLeastUncapped);
    for (int n = 0; n < count; ++n) {
      Entry& entry = entries[n];
      const Real g = sensitivities_[n];
      const Real excess = 2 * (g - Real(level)) / (g + Real(level));  // about log(g / level)
      entry.push = min(max(pace * excess + momentum * entry.push, -kLargestPush), kLargestPush);
      const Real quarter = 1 + entry.push / 4, half = quarter * quarter;
      entry.claim *= half * half;
    }
  }

  PORTABLE void drop_faded() {
    const Real least = kFaded * spare_ / count;
    const auto stays = [=](const Entry& entry) {
      return entry.push >= 0 || entry.claim > min(least, kFaded * entry.room);
    };
    double room = 0;
    for (int n = 0; n < count; ++n) room += stays(entries[n]) ? entries[n].room : 0;
    if (room <= spare_) return;
    int kept = 0;
    for (int n = 0; n < count; ++n) {
      const bool keeps = stays(entries[n]);
      entries[kept] = entries[n];
      kept += keeps;
    }
    count = kept;
  }

  Arena& arena_;
  const Prepared& problem_;
  const Real spare_;
  const Table fixed_;  // the information of the prior and the lower bounds
  int* const positions_;
  const Vector<Real> sensitivities_;
  double uncapped_ = 0;  // the weight of those below their caps
};

}  // namespace
}  // namespace jaxalloc
