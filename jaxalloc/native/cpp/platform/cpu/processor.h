// Which instruction sets this processor and its operating system can run.
//
// It asks the processor itself, since under Zig 0.17 __builtin_cpu_supports denies having AVX2.
#pragma once

#if defined(__x86_64__)
#include <cpuid.h>
#endif

namespace jaxalloc {

#if defined(__x86_64__)
// `features` are bits of CPUID leaf 7, and `registers` those of XCR0 that the system must save.
inline bool processor_has(unsigned features, unsigned registers) {
  const auto holds = [](unsigned bits, unsigned wanted) { return (bits & wanted) == wanted; };
  unsigned eax, ebx, ecx, edx;
  if (!__get_cpuid(1, &eax, &ebx, &ecx, &edx)) return false;
  if (!holds(ecx, bit_OSXSAVE | bit_AVX | bit_FMA)) return false;
  __asm__ volatile("xgetbv" : "=a"(eax), "=d"(edx) : "c"(0));
  if (!holds(eax, registers)) return false;
  return __get_cpuid_count(7, 0, &eax, &ebx, &ecx, &edx) && holds(ebx, features);
}

constexpr unsigned kYmmState = 0x06, kZmmState = 0xe6;

inline bool processor_has_avx2() { return processor_has(bit_AVX2, kYmmState); }
inline bool processor_has_avx512() {
  return processor_has(bit_AVX2 | bit_AVX512F | bit_AVX512VL | bit_AVX512DQ, kZmmState);
}
#endif

}  // namespace jaxalloc
