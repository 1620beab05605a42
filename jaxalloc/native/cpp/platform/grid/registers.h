// The number types on a GPU: one number in a register, and arrays interleaved across a warp.
#pragma once

#include <type_traits>

#include "platform/grid/launch.h"

namespace jaxalloc {
namespace {

using Real = JAXALLOC_REAL;

constexpr int kTile = 3;

// A register of one lane. It behaves as a SIMD one does: a true comparison gives -1.
template <class T>
struct OneLane {
  T value;

  OneLane() = default;
  PORTABLE constexpr OneLane(T value) : value(value) {}
  PORTABLE T& operator[](int) { return value; }
  PORTABLE T operator[](int) const { return value; }
  PORTABLE explicit operator bool() const { return value; }
  PORTABLE OneLane operator-() const { return -value; }
  PORTABLE OneLane operator~() const { return ~value; }
  PORTABLE OneLane<int> operator!() const { return -!value; }

#define ARITHMETIC(sign)                                                                       \
  PORTABLE friend OneLane operator sign(OneLane a, OneLane b) { return a.value sign b.value; } \
  PORTABLE OneLane& operator sign## = (OneLane b) { return *this = value sign b.value; }
#define COMPARISON(sign)                                             \
  PORTABLE friend OneLane<int> operator sign(OneLane a, OneLane b) { \
    return -(a.value sign b.value);                                  \
  }
  // clang-format off
  ARITHMETIC(+) ARITHMETIC(-) ARITHMETIC(*) ARITHMETIC(/) ARITHMETIC(&) ARITHMETIC(|)
  COMPARISON(<) COMPARISON(<=) COMPARISON(==) COMPARISON(>=) COMPARISON(>)
  // clang-format on
#undef ARITHMETIC
#undef COMPARISON
};

using Lanes = OneLane<Real>;
using Strip = Real;

// An array of numbers from an Arena, used like a pointer. A thread's entries lie kWarp apart, so
// that when the threads of a warp each read their nth, they read one stretch of memory.
template <class V>
struct Vector;

template <class V>
struct Vector<const V> {
  V* first = nullptr;

  PORTABLE const V& operator[](ptrdiff_t n) const { return first[n * kWarp]; }
  PORTABLE Vector operator+(ptrdiff_t n) const { return {first + n * kWarp}; }
  PORTABLE void operator+=(ptrdiff_t n) { first += n * kWarp; }
  PORTABLE bool operator==(Vector other) const { return first == other.first; }
  PORTABLE bool operator!=(Vector other) const { return first != other.first; }
  PORTABLE explicit operator bool() const { return first != nullptr; }
};

template <class V>
struct Vector : Vector<const V> {
  PORTABLE V& operator[](ptrdiff_t n) const { return this->first[n * kWarp]; }
  PORTABLE Vector operator+(ptrdiff_t n) const { return {{this->first + n * kWarp}}; }
};

template <class To>
PORTABLE inline Vector<To> recast(Vector<const To> array) {
  return {array};
}

PORTABLE inline float abs(float a) { return __builtin_fabsf(a); }
PORTABLE inline double abs(double a) { return __builtin_fabs(a); }
PORTABLE inline Lanes abs(Lanes a) { return abs(a.value); }

// a b + c, rounded once.
PORTABLE inline Real fused(Real a, Real b, Real c) {
  return sizeof(Real) == 4 ? __builtin_fmaf(a, b, c) : __builtin_fma(a, b, c);
}

template <class Combine>
PORTABLE inline Real fold(Strip strip, Combine) {
  return strip;
}

}  // namespace
}  // namespace jaxalloc
