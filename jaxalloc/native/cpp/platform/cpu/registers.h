// The number types on a CPU: SIMD registers, and arrays that are plain pointers.
#pragma once

#include "platform/cpu/tasks.h"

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

// With at most this many parameters, one candidate's whole solve fits in the registers.
constexpr int kFewParameters = 10;

// Idle lanes only cost, so very few problems get the same arithmetic in shorter registers.
#if defined(JAXALLOC_NARROW)
constexpr int kLaneBytes = kNarrowBytes;
#else
constexpr int kLaneBytes = kRegisterBytes;
#endif

using Lanes = Real __attribute__((vector_size(kLaneBytes)));
using Strip = Real __attribute__((vector_size(kRegisterBytes)));

// An array of numbers from an Arena.
template <class V>
using Vector = V*;

template <class To, class From>
inline Vector<To> recast(Vector<const From> array) {
  return reinterpret_cast<To*>(const_cast<From*>(array));
}

inline float abs(float a) { return __builtin_fabsf(a); }
inline double abs(double a) { return __builtin_fabs(a); }
template <class V>
inline V abs(V a) {
  using Bits = decltype(a < a);
  return (V)((Bits)a & ~(Bits)-V{});
}

// a b + c, rounded once.
inline Strip fused(Strip a, Real b, Strip c) {
  for (size_t n = 0; n < sizeof(Strip) / sizeof(Real); ++n) {
    c[n] = sizeof(Real) == 4 ? __builtin_fmaf(a[n], b, c[n]) : __builtin_fma(a[n], b, c[n]);
  }
  return c;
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
}  // namespace
}  // namespace jaxalloc
