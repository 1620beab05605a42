// The two uses of a SIMD register, and the number types that the methods are written over.
//
// With V = Lanes, each lane holds another problem, and scalar-looking code solves kLanes of them
// at once. No operation mixes lanes, so a problem's result never depends on its neighbours. With
// V = Real there is one problem, and the building blocks run along its rows, a Strip at a time.
// On a GPU a register holds one number, and the problems are spread over a grid of threads.
//
// These headers are compiled once per instruction set. They use an unnamed namespace, and standard
// templates only on its types, so that the linker cannot swap one set's code for another's.
#pragma once

#include <cfloat>
#include <type_traits>

#if defined(JAXALLOC_GRID)
#include "platform/grid/registers.h"
#else
#include "platform/cpu/registers.h"
#endif

namespace jaxalloc {
namespace {

template <class V>
using FlagsOf = decltype(V{} < V{});
using Flags = FlagsOf<Lanes>;

// An array of numbers that is only read.
template <class V>
using View = Vector<const V>;

template <class V>
constexpr bool kAlone = std::is_same_v<V, Real>;

constexpr int kLanes = sizeof(Lanes) / sizeof(Real), kStrip = sizeof(Strip) / sizeof(Real);

// A register's worth of a matrix's row, and the number of columns in it.
template <class V>
using Chunk = std::conditional_t<kAlone<V>, Strip, V>;
template <class V>
constexpr int kSpan = kAlone<V> ? kStrip : 1;

constexpr Real kEpsilon = sizeof(Real) == 4 ? FLT_EPSILON : DBL_EPSILON;
constexpr Real kTiny = sizeof(Real) == 4 ? FLT_MIN : DBL_MIN;
constexpr Real kHuge = sizeof(Real) == 4 ? FLT_MAX : DBL_MAX;
constexpr Real kInfinity = __builtin_inf(), kNaN = __builtin_nan("");

PORTABLE constexpr int divide_up(int count, int size) { return (count + size - 1) / size; }
PORTABLE constexpr int round_up(int count, int size) { return divide_up(count, size) * size; }

template <class V = Lanes>
PORTABLE inline V all(Real value) {
  return value - V{};
}
template <class V>
PORTABLE constexpr V max(V a, V b) {
  return a > b ? a : b;
}
template <class V>
PORTABLE constexpr V min(V a, V b) {
  return a < b ? a : b;
}
template <class V>
PORTABLE inline V keep(FlagsOf<V> condition, V a) {
  return condition ? a : V{};
}
template <class V>
PORTABLE inline V nonzero(V divisor) {
  return divisor > 0 ? divisor : all<V>(1);
}

template <class V>
PORTABLE inline FlagsOf<V> finite(V a) {
  return abs(a) < kInfinity;
}

template <class V, class Function>
PORTABLE inline V each_lane(V a, Function function) {
  if constexpr (kAlone<V>) {
    return function(a);
  } else {
    for (size_t lane = 0; lane < sizeof(V) / sizeof(Real); ++lane) a[lane] = function(a[lane]);
    return a;
  }
}

PORTABLE inline float sqrt(float a) { return __builtin_sqrtf(a); }
PORTABLE inline double sqrt(double a) { return __builtin_sqrt(a); }
template <class V>
PORTABLE inline V sqrt(V a) {
  return each_lane(a, [](Real x) { return sqrt(x); });
}
template <class V>
PORTABLE inline V logarithm(V a) {
  return each_lane(a, [](Real x) -> Real { return __builtin_log(x); });
}
template <class V>
PORTABLE inline V log1p(V a) {
  return each_lane(a, [](Real x) -> Real { return __builtin_log1p(x); });
}
template <class V>
PORTABLE inline V exp(V a) {
  return each_lane(a, [](Real x) -> Real { return __builtin_exp(x); });
}
template <class V>
PORTABLE inline V expm1(V a) {
  return each_lane(a, [](Real x) -> Real { return __builtin_expm1(x); });
}

PORTABLE inline bool any(bool flag) { return flag; }
PORTABLE inline bool any(int flag) { return flag; }
PORTABLE inline bool any(Flags flags) {
  long long found = 0;
  for (int lane = 0; lane < kLanes; ++lane) found |= flags[lane];
  return found != 0;
}

PORTABLE inline Real sum_of(Strip strip) {
  return fold(strip, [](auto a, auto b) { return a + b; });
}
PORTABLE inline Real largest_of(Strip strip) {
  return fold(strip, [](auto a, auto b) { return max(a, b); });
}

// An array from an Arena, a register at a time.
template <class V>
PORTABLE inline Vector<Chunk<V>> chunks(View<V> array) {
  return recast<Chunk<V>>(array);
}

// A row-major matrix. With V = Real, its rows are aligned and padded to whole strips.
template <class V>
struct Matrix {
  Vector<V> data;
  ptrdiff_t stride;
  PORTABLE V& operator()(int row, int column) const { return data[row * stride + column]; }
  PORTABLE Vector<V> operator[](int row) const { return data + row * stride; }
  PORTABLE Matrix at(int row, int column) const { return {data + (row * stride + column), stride}; }
};

// The logarithm of a long product, which is taken only when the product nears overflow.
template <class V>
class LogProduct {
 public:
  [[gnu::always_inline]] PORTABLE void include(V factor) {
    const V next = product_ * factor;
    const FlagsOf<V> extreme = (next < Real(1e-30)) | (next > Real(1e30));
    if (!any(extreme)) {
      product_ = next;
      return;
    }
    sum_ += keep(extreme, logarithm(product_) + logarithm(factor));
    product_ = extreme ? all<V>(1) : next;
  }
  PORTABLE V log() const { return sum_ + logarithm(product_); }
  PORTABLE Real log(int lane) const { return sum_[lane] + logarithm(product_[lane]); }

 private:
  V product_ = all<V>(1), sum_ = {};
};

}  // namespace
}  // namespace jaxalloc
