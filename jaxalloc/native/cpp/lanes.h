// The two uses of a SIMD register, and the number types that the methods are written over.
//
// With V = Lanes, each lane holds another problem, and scalar-looking code solves kLanes of them
// at once. No operation mixes lanes, so a problem's result never depends on its neighbours. With
// V = Real there is one problem, and the building blocks run along its rows, a Strip at a time.
//
// These headers are compiled once per instruction set. They use an unnamed namespace, and standard
// templates only on its types, so that the linker cannot swap one set's code for another's.
#pragma once

#include <cfloat>
#include <type_traits>

#include "problem.h"

namespace jaxalloc {
namespace {

using Real = JAXALLOC_REAL;

// A tile of kTile × kTile sums, and the operands for one term of each, fill the registers.
#if defined(__AVX512F__)
constexpr int kRegisterBytes = 64, kTile = 5;
#elif defined(__AVX2__)
constexpr int kRegisterBytes = 32, kTile = 3;
#elif defined(__aarch64__)
constexpr int kRegisterBytes = 16, kTile = 5;
#else
constexpr int kRegisterBytes = 16, kTile = 3;
#endif

// Idle lanes only cost, so very few problems get the same arithmetic in shorter registers.
#if defined(JAXALLOC_NARROW)
constexpr int kLaneBytes = kNarrowBytes;
#else
constexpr int kLaneBytes = kRegisterBytes;
#endif

using Lanes = Real __attribute__((vector_size(kLaneBytes)));
using Strip = Real __attribute__((vector_size(kRegisterBytes)));

template <class V>
using FlagsOf = decltype(V{} < V{});
using Flags = FlagsOf<Lanes>;

template <class V>
constexpr bool kAlone = std::is_same_v<V, Real>;

constexpr int kLanes = kLaneBytes / sizeof(Real), kStrip = kRegisterBytes / sizeof(Real);

// A register's worth of a matrix's row, and the number of columns in it.
template <class V>
using Chunk = std::conditional_t<kAlone<V>, Strip, V>;
template <class V>
constexpr int kSpan = kAlone<V> ? kStrip : 1;

constexpr Real kEpsilon = sizeof(Real) == 4 ? FLT_EPSILON : DBL_EPSILON;
constexpr Real kTiny = sizeof(Real) == 4 ? FLT_MIN : DBL_MIN;
constexpr Real kHuge = sizeof(Real) == 4 ? FLT_MAX : DBL_MAX;
constexpr Real kInfinity = __builtin_inf(), kNaN = __builtin_nan("");

constexpr int divide_up(int count, int size) { return (count + size - 1) / size; }
constexpr int round_up(int count, int size) { return divide_up(count, size) * size; }

template <class V = Lanes>
inline V all(Real value) {
  return value - V{};
}
template <class V>
constexpr V max(V a, V b) {
  return a > b ? a : b;
}
template <class V>
constexpr V min(V a, V b) {
  return a < b ? a : b;
}
template <class V>
inline V keep(FlagsOf<V> condition, V a) {
  return condition ? a : V{};
}
template <class V>
inline V nonzero(V divisor) {
  return divisor > 0 ? divisor : all<V>(1);
}

inline float abs(float a) { return __builtin_fabsf(a); }
inline double abs(double a) { return __builtin_fabs(a); }
template <class V>
inline V abs(V a) {
  return (V)((FlagsOf<V>)a & ~(FlagsOf<V>)all<V>(-0.0));
}
template <class V>
inline FlagsOf<V> finite(V a) {
  return abs(a) < kInfinity;
}

template <class V, class Function>
inline V each_lane(V a, Function function) {
  if constexpr (kAlone<V>) {
    return function(a);
  } else {
    for (size_t lane = 0; lane < sizeof(V) / sizeof(Real); ++lane) a[lane] = function(a[lane]);
    return a;
  }
}

inline float sqrt(float a) { return __builtin_sqrtf(a); }
inline double sqrt(double a) { return __builtin_sqrt(a); }
template <class V>
inline V sqrt(V a) {
  return each_lane(a, [](Real x) { return sqrt(x); });
}
template <class V>
inline V log1p(V a) {
  return each_lane(a, [](Real x) -> Real { return __builtin_log1p(x); });
}
template <class V>
inline V exp(V a) {
  return each_lane(a, [](Real x) -> Real { return __builtin_exp(x); });
}
template <class V>
inline V expm1(V a) {
  return each_lane(a, [](Real x) -> Real { return __builtin_expm1(x); });
}

inline bool any(bool flag) { return flag; }
inline bool any(int flag) { return flag; }
inline bool any(Flags flags) {
  long long found = 0;
  for (int lane = 0; lane < kLanes; ++lane) found |= flags[lane];
  return found != 0;
}

// Combines a register's entries in halves, which takes a few shuffles.
template <int Bytes = kRegisterBytes, class V, class Combine>
[[gnu::always_inline]] inline Real fold(V strip, Combine combine) {
  if constexpr (Bytes == 2 * sizeof(Real)) {
    return combine(strip[0], strip[1]);
  } else {
    typedef Real Half __attribute__((vector_size(Bytes / 2)));
    Half halves[2];
    __builtin_memcpy(halves, &strip, Bytes);
    return fold<Bytes / 2>(combine(halves[0], halves[1]), combine);
  }
}
inline Real sum_of(Strip strip) {
  return fold(strip, [](auto a, auto b) { return a + b; });
}
inline Real largest_of(Strip strip) {
  return fold(strip, [](auto a, auto b) { return max(a, b); });
}

// An array from an Arena, a register at a time.
template <class V>
inline Chunk<V>* chunks(const V* array) {
  return reinterpret_cast<Chunk<V>*>(const_cast<V*>(array));
}

// A row-major matrix. With V = Real, its rows are aligned and padded to whole strips.
template <class V>
struct Matrix {
  V* data;
  ptrdiff_t stride;
  V& operator()(int row, int column) const { return data[row * stride + column]; }
  V* operator[](int row) const { return data + row * stride; }
  Matrix at(int row, int column) const { return {&(*this)(row, column), stride}; }
};

// The logarithm of a long product, which is taken only when the product nears overflow.
template <class V>
class LogProduct {
 public:
  [[gnu::always_inline]] void include(V factor) {
    const V next = product_ * factor;
    const FlagsOf<V> extreme = (next < Real(1e-30)) | (next > Real(1e30));
    if (!any(extreme)) return void(product_ = next);
    sum_ += keep(extreme, logarithm(product_) + logarithm(factor));
    product_ = extreme ? all<V>(1) : next;
  }
  V log() const { return sum_ + logarithm(product_); }
  Real log(int lane) const { return sum_[lane] + logarithm(product_[lane]); }

 private:
  template <class T>
  static T logarithm(T a) {
    return each_lane(a, [](Real x) -> Real { return __builtin_log(x); });
  }

  V product_ = all<V>(1), sum_ = {};
};

}  // namespace
}  // namespace jaxalloc
