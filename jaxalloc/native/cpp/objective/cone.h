// What every cone has: a level, with slacks and duals, and its part in a Newton step. See
// methods/objective/orthant.py for the words.
//
// A step aims each product of a slack and a dual at a common target, and adds a `share` of the
// predictor's second-order term. Loads and pushes are linear in both, so each is kept in two parts:
// a `unit` one for a target of 1, and an `extra` one for the whole of that term.
#pragma once

#include "algebra/dense.h"

namespace jaxalloc {
namespace {

// A number for the slacks, and one for the duals.
template <class V>
struct Both {
  V primal, dual;
};

// What a Newton step asks of the cones.
template <class V>
struct Course {
  View<V> moves;  // of the weights
  V target, share;
};

// A point of a cone, or a change in one. An orthant's matrices have one row.
template <class V>
struct ConePoint {
  V level = {};
  const Matrix<V> slacks, duals;

  PORTABLE ConePoint(Arena& arena, int rows, int columns)
      : slacks(arena.matrix<V>(rows, columns)), duals(arena.matrix<V>(rows, columns)) {}
};

template <class V>
class Cone {
 public:
  V order = {};  // the number of products; a matrix has one for each eigenvalue
  // `eliminate` sets these.
  const Vector<V> gradient;  // (k) of the level, as a score
  V compliance = {}, unit_load = {}, extra_load = {};
  // `follow` sets these.
  V rise = {};  // of the level, as a score
  V barrier_slope = {};

  PORTABLE V products() const {
    V sum = {};
    for (int i = 0; i < rows_; ++i) sum += dot<V>(at_.slacks[i], at_.duals[i], columns_);
    return sum;
  }

  // Their sum after a step of these lengths.
  STAGE V products_after(Both<V> length) const {
    V sum = {};
    each_entry([&](int i, int j) {
      const V slack = at_.slacks(i, j) + length.primal * change_.slacks(i, j);
      sum += slack * (at_.duals(i, j) + length.dual * change_.duals(i, j));
    });
    return sum;
  }

  // Takes the step or, after an overshoot, goes halfway back.
  STAGE void move(Both<V> length, FlagsOf<V> overshot) {
    const auto shift = [=](V& next, V& origin, V now, V change) {
      origin = overshot ? origin : now;
      next = overshot ? (origin + next) / 2 : now + change;
    };
    shift(next_.level, origin_.level, at_.level, length.primal * change_.level);
    each_entry([&](int i, int j) {
      shift(next_.slacks(i, j), origin_.slacks(i, j), at_.slacks(i, j),
            length.primal * change_.slacks(i, j));
      shift(next_.duals(i, j), origin_.duals(i, j), at_.duals(i, j),
            length.dual * change_.duals(i, j));
    });
  }

 protected:
  STAGE Cone(Arena& arena, int rows, int columns, int k)
      : gradient(arena.vector<V>(k)),
        rows_(rows),
        columns_(columns),
        k_(k),
        next_(arena, rows, columns),
        at_(arena, rows, columns),
        origin_(arena, rows, columns),
        change_(arena, rows, columns) {}

  template <class Visit>
  [[gnu::always_inline]] PORTABLE void each_entry(Visit visit) const {
    for (int i = 0; i < rows_; ++i) {
      for (int j = 0; j < columns_; ++j) visit(i, j);
    }
  }

  // The level's rise, less what the weights' moves account for.
  PORTABLE V lift(const Course<V>& course, V worth) const {
    return compliance * (worth - course.target * unit_load - course.share * extra_load);
  }

  const int rows_, columns_, k_;
  ConePoint<V> next_;    // where the last step led
  ConePoint<V> at_;      // that point, made to fit the design
  ConePoint<V> origin_;  // where the last step began
  ConePoint<V> change_;
};

}  // namespace
}  // namespace jaxalloc
