// The logarithm and the exponential of a whole strip, good to about 1e-10 or the dtype's rounding.
// That is enough to rank moves, and many times as fast as the C library on each entry in turn.
#pragma once

#include <cstdint>

#include "platform/lanes.h"

namespace jaxalloc {
namespace {

using Word = std::conditional_t<sizeof(Real) == 4, uint32_t, uint64_t>;
typedef Word Words __attribute__((vector_size(sizeof(Strip))));

constexpr int kMantissaBits = sizeof(Real) == 4 ? 23 : 52;
constexpr int kExponentBias = sizeof(Real) == 4 ? 127 : 1023;
constexpr Real kLogOfTwo = 0.69314718055994530942, kRootOfHalf = 0.70710678118654752440;
// The last bits of this plus a small whole number are that number.
constexpr Real kWholeCarrier = Word{3} << (kMantissaBits - 1);

inline Words bits_of(Real value) { return (Words)all<Strip>(value); }

// Σ terms[n] xⁿ, two terms at a time, which halves the chain of operations that wait on each other.
template <int Count>
[[gnu::always_inline]] inline Strip polynomial(const Real (&terms)[Count], Strip x) {
  static_assert(Count % 2 == 0);
  const Strip square = x * x;
  Strip sum = terms[Count - 2] + terms[Count - 1] * x;
#pragma GCC unroll 8
  for (int n = Count - 4; n >= 0; n -= 2) sum = sum * square + (terms[n] + terms[n + 1] * x);
  return sum;
}

// For entries of at least kTiny. With x = 2ᵉm and m near 1, log m = 2 artanh((m − 1) / (m + 1)).
inline Strip rough_log(Strip x) {
  const Words centred = (Words)x + (bits_of(1) - bits_of(kRootOfHalf));
  const Words biased = centred >> kMantissaBits;
  const Strip exponent = (Strip)(bits_of(kWholeCarrier) + biased) - (kWholeCarrier + kExponentBias);
  const Strip mantissa = (Strip)(centred - (biased << kMantissaBits) + bits_of(kRootOfHalf));
  const Strip ratio = (mantissa - 1) / (mantissa + 1);
  const Strip square = ratio * ratio;
  constexpr Real kTerms[] = {2, 2. / 3, 2. / 5, 2. / 7, 2. / 9, 2. / 11};
  return exponent * kLogOfTwo + ratio * polynomial(kTerms, square);
}

// It neither overflows nor reaches 0. With x = n log 2 + rest, eˣ is 2ⁿ times Taylor's series.
inline Strip rough_exp(Strip x) {
  constexpr Real kReach = (kExponentBias - 2) * kLogOfTwo;
  constexpr Real kTerms[] = {1,        1,        1. / 2,    1. / 6,     1. / 24,
                             1. / 120, 1. / 720, 1. / 5040, 1. / 40320, 1. / 362880};
  x = min(max(x, all<Strip>(-kReach)), all<Strip>(kReach));
  const Strip carried = x * (1 / kLogOfTwo) + kWholeCarrier;
  const Strip rest = x - (carried - kWholeCarrier) * kLogOfTwo;
  return polynomial(kTerms, rest) * (Strip)(((Words)carried + kExponentBias) << kMantissaBits);
}

}  // namespace
}  // namespace jaxalloc
