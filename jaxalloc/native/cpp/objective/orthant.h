// The least of some scores, as a level under them all. The twin of methods/objective/orthant.py.
#pragma once

#include "objective/cone.h"

namespace jaxalloc {
namespace {

constexpr Real kKeptSlack = 0.5;  // a score's curvature may eat this share of its slack

// A lane with fewer scores than its neighbours is padded with slack 1 and dual 0.
template <class V>
class Orthant : public Cone<V> {
  using Cone<V>::at_, Cone<V>::next_, Cone<V>::change_, Cone<V>::k_;

 public:
  // The owner sets these, for each score. The last three stay zero unless it is itself a level.
  const Vector<V> scores;
  const Matrix<V> gradients;  // (n, k)
  const Vector<V> compliances, unit_loads, extra_loads;

  // `present` of the n scores are real.
  STAGE Orthant(Arena& arena, int n, V present, int k)
      : Cone<V>(arena, 1, n, k),
        scores(arena.vector<V>(n)),
        gradients(arena.matrix<V>(n, k)),
        compliances(arena.vector<V>(n)),
        unit_loads(arena.vector<V>(n)),
        extra_loads(arena.vector<V>(n)),
        n_(n),
        centred_(arena.matrix<V>(n + 1, k)),
        give_(arena.vector<V>(n)),
        unit_drives_(arena.vector<V>(n)),
        extra_drives_(arena.vector<V>(n)) {
    this->order = present;
  }

  PORTABLE V level() const { return at_.level; }
  PORTABLE V dual(int j) const { return at_.duals(0, j); }
  PORTABLE V dual_after_step(int j) const { return dual(j) + change_.duals(0, j); }

  PORTABLE V least_score() const {
    V least = scores[0];
    for (int j = 1; j < n_; ++j) least = is_present(j) ? min<V>(least, scores[j]) : least;
    return least;
  }

  // A point well inside, with its level this far below the least score.
  STAGE void start(V depth) {
    const V least = least_score();
    next_.level = least - depth;
    for (int j = 0; j < n_; ++j) {
      next_.slacks(0, j) = is_present(j) ? scores[j] - least + depth : all<V>(1);
      next_.duals(0, j) = keep(is_present(j), 1 / next_.slacks(0, j));
    }
  }

  // Makes the level and the slacks fit the scores exactly.
  STAGE void seat() {
    V level = next_.level;
    for (int j = 0; j < n_; ++j) {
      level = is_present(j) ? min<V>(level, scores[j] - kKeptSlack * next_.slacks(0, j)) : level;
    }
    at_.level = level;
    for (int j = 0; j < n_; ++j) {
      const V slack = max<V>(scores[j] - level, kKeptSlack * next_.slacks(0, j));
      at_.slacks(0, j) = is_present(j) ? slack : all<V>(1);
    }
  }

  // Scales the duals so that they sum to `worth`.
  STAGE void weigh(V worth) {
    V sum = {};
    for (int j = 0; j < n_; ++j) sum += next_.duals(0, j);
    const V factor = worth / sum;
    for (int j = 0; j < n_; ++j) at_.duals(0, j) = next_.duals(0, j) * factor;
  }

  STAGE V barrier() const {
    LogProduct<V> volume;
    for (int j = 0; j < n_; ++j) volume.include(at_.slacks(0, j));
    return volume.log();
  }

  // Adds to the upper triangle of `hessian`, and adds the unit push to `centring`. With `bend` 1 it
  // also takes out Σ dual · g g', by which a variance's curvature exceeds that of its logarithm.
  STAGE void eliminate(Arena& arena, Matrix<V> hessian, Vector<V> centring, Real bend = 0) {
    const Arena::Scope scope(arena);
    const Vector<V> gradient = this->gradient;
    V all_stiffness = {};
    this->unit_load = V{};
    this->extra_load = V{};
    for (int l = 0; l < k_; ++l) gradient[l] = V{};
    for (int j = 0; j < n_; ++j) {
      give_[j] = keep(is_present(j), 1 / (at_.slacks(0, j) + dual(j) * compliances[j]));
      unit_drives_[j] = give_[j] + stiffness(j) * compliances[j] * unit_loads[j];
      extra_drives_[j] = V{};
      extra_loads[j] = V{};
      this->unit_load += unit_drives_[j];
      all_stiffness += stiffness(j);
      add_multiple<V>(stiffness(j), gradients[j], k_, gradient);
    }
    this->compliance = 1 / all_stiffness;
    scale(gradient, k_, this->compliance);

    // The last rows of these two add what centring took out of the bend.
    const Matrix<V> weighted = arena.matrix<V>(n_ + 1, k_);
    for (int j = 0; j < n_; ++j) {
      const V stiff = stiffness(j), bent = bend * dual(j);
      for (int l = 0; l * kSpan<V> < k_; ++l) {
        const Chunk<V> own = chunks(gradients[j])[l], centred = own - chunks(gradient)[l];
        chunks(centred_[j])[l] = centred;
        chunks(weighted[j])[l] = stiff * centred - bent * own;
        chunks(weighted[n_])[l] -= bent * own;
        chunks(centring)[l] += unit_drives_[j] * centred;
      }
    }
    copy<V>({gradient, 0}, 1, k_, centred_.at(n_, 0));
    multiply(centred_, weighted, {n_ + 1, k_, k_}, hessian, Result::kAdd, Skip::kLowerResult);
  }

  // The change when the weights take this course, and the level is to have this worth.
  STAGE void follow(const Course<V>& course, V worth) {
    const V lift = this->lift(course, worth);
    this->rise = dot<V>(this->gradient, course.moves, k_) + lift;
    this->barrier_slope = V{};
    change_.level = this->rise;
    for (int j = 0; j < n_; ++j) {
      const V stretch = dot<V>(centred_[j], course.moves, k_) - lift;
      const V drive = course.target * unit_drives_[j] + course.share * extra_drives_[j];
      const V load = course.target * unit_loads[j] + course.share * extra_loads[j];
      const V after = drive - stiffness(j) * stretch;
      change_.slacks(0, j) = keep(is_present(j), stretch + compliances[j] * (after - load));
      change_.duals(0, j) = keep(is_present(j), after - dual(j));
      this->barrier_slope += change_.slacks(0, j) / at_.slacks(0, j);
    }
  }

  // The inverses of the longest steps along that change which stay inside.
  STAGE Both<V> shrinkage(Arena&, const Course<V>&) const {
    Both<V> most = {};
    for (int j = 0; j < n_; ++j) {
      most.primal = max<V>(most.primal, -change_.slacks(0, j) / at_.slacks(0, j));
      most.dual = max<V>(most.dual, -change_.duals(0, j) / nonzero(dual(j)));
    }
    return most;
  }

  // Takes that change for the predictor, and adds the extra push to `correction`.
  STAGE void correct(Vector<V> correction) {
    for (int j = 0; j < n_; ++j) {
      const V second_order = -change_.slacks(0, j) * change_.duals(0, j);
      extra_drives_[j] = give_[j] * second_order + stiffness(j) * compliances[j] * extra_loads[j];
      this->extra_load += extra_drives_[j];
      add_multiple<V>(extra_drives_[j], centred_[j], k_, correction);
    }
  }

 protected:
  PORTABLE FlagsOf<V> is_present(int j) const { return this->order > Real(j); }

  const int n_;

 private:
  PORTABLE V stiffness(int j) const { return dual(j) * give_[j]; }

  const Matrix<V> centred_;
  const Vector<V> give_;  // how much a dual rises with its target
  const Vector<V> unit_drives_, extra_drives_;
};

}  // namespace
}  // namespace jaxalloc
