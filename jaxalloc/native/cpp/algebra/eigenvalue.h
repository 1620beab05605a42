// The largest eigenvalue of a small symmetric matrix, for problems in lanes and for one alone.
#pragma once

#include "algebra/products.h"

namespace jaxalloc {
namespace {

constexpr Real kSpreadNoise = 8;  // a sum of n terms is found to within this many times n ε

// Householder's reduction of a matrix of about unit norm, which it overwrites.
template <class V>
struct Tridiagonal {
  const int order;
  const Vector<V> diagonal;
  const Vector<V> squares;  // of the entries beside the diagonal; entry i joins i − 1 to i

  STAGE Tridiagonal(Arena& arena, Matrix<V> a, int order)
      : order(order), diagonal(arena.vector<V>(order)), squares(arena.vector<V>(order + 1)) {
    const Vector<V> response = arena.vector<V>(order);
    for (int i = 0; i < order; ++i) {
      diagonal[i] = a(i, i);
      const int next = i + 1, left = next / kSpan<V> * kSpan<V>, length = order - left;
      for (int j = left; j < next; ++j) {
        a(i, j) = V{};
        response[j] = V{};
      }
      const Vector<V> normal = a[i] + left;
      squares[next] = dot<V>(normal, normal, length);
      if (next + 1 >= order) continue;

      // The reflection is I − unit · normal normal'.
      const V size = sqrt(squares[next]), first = a(i, next);
      const V unit = keep(squares[next] > kTiny / kEpsilon, 1 / (size * (size + abs(first))));
      a(i, next) = first < 0 ? first - size : first + size;
      for (int j = next; j < order; ++j) response[j] = unit * dot<V>(a[j] + left, normal, length);
      add_multiple<V>(-unit / 2 * dot<V>(response + left, normal, length), normal, length,
                      response + left);
      for (int j = next; j < order; ++j) {
        add_multiple<V>(-a(i, j), response + left, length, a[j] + left);
        add_multiple<V>(-response[j], normal, length, a[j] + left);
      }
    }
  }

  // Laguerre's step down from x, which passes no eigenvalue. Zero unless x is above them all.
  PORTABLE V step_from(V x) const {
    V inverse = {}, slope = {}, bend = {};  // of the last pivot q: 1 / q, q′ / q and q″ / q
    V sum = {}, sum_of_squares = {};        // of the 1 / (x − eigenvalue)
    FlagsOf<V> above = x == x;
    for (int i = 0; i < order; ++i) {
      const V taken = squares[i] * inverse, pivot = x - diagonal[i] - taken;
      above &= pivot > 0;
      inverse = 1 / pivot;
      bend = taken * (bend - 2 * slope * slope) * inverse;
      slope = (1 + taken * slope) * inverse;
      sum += slope;
      sum_of_squares += slope * slope - bend;
    }
    const Real n = order;
    // Where all the eigenvalues are near each other, the spread is mostly rounding. Its root would
    // magnify a shortfall, and the step would pass them.
    const V spread = n * (1 + kSpreadNoise * n * kEpsilon) * sum_of_squares - sum * sum;
    const V step = n / (sum + sqrt((n - 1) * spread));
    return keep(above & (step > 0), step);
  }
};

// The result is never below the largest eigenvalue, but for rounding. It is refined until a step
// changes it by less than `tolerance` of itself, or it is below `enough`. `a` is whole, not a
// triangle, and is overwritten.
template <class V>
STAGE V largest_eigenvalue(Arena& arena, Matrix<V> a, int order, Real tolerance = kEpsilon,
                           Real enough = 0) {
  constexpr int kMostSteps = 200;  // a repeated eigenvalue gains only a bit or so in each
  const Arena::Scope scope(arena);
  const V norm = sqrt(squared_norm(a, order, order));
  scale(a, order, order, 1 / nonzero(norm));
  const Tridiagonal<V> reduced(arena, a, order);
  V x = all<V>(1);
  FlagsOf<V> live = norm > enough;
  for (int count = 0; count < kMostSteps && any(live); ++count) {
    const V step = reduced.step_from(x);
    x -= keep(live, step);
    live &= (step > tolerance * x) & (x * norm > enough);
  }
  return x * norm;
}

}  // namespace
}  // namespace jaxalloc
