// One problem in each lane of a SIMD register: scalar-looking code solves kLanes of them at once.
//
// No operation mixes lanes, so a problem's result never depends on its neighbours. These headers
// are compiled once per instruction set. They use an unnamed namespace and no standard templates,
// so that the linker cannot swap one set's code for another's.
#pragma once

#include <cfloat>
#include <cstdlib>

#include "batch.h"

namespace jaxalloc {
namespace {

using Real = JAXALLOC_REAL;

// A tile of kTile × kTile sums, and the operands for one term of each, fill the registers.
#if defined(JAXALLOC_NARROW)  // AVX-512's tiles, and so its very results, in its shortest registers
constexpr int kBytes = kNarrowBytes, kTile = 5;
#elif defined(__AVX512F__)
constexpr int kBytes = 64, kTile = 5;
#elif defined(__AVX2__)
constexpr int kBytes = 32, kTile = 3;
#elif defined(__aarch64__)
constexpr int kBytes = 16, kTile = 5;
#else
constexpr int kBytes = 16, kTile = 3;
#endif

using Lanes = Real __attribute__((vector_size(kBytes)));
using Flags = decltype(Lanes{} < Lanes{});

constexpr int kLanes = kBytes / sizeof(Real);
constexpr Real kEpsilon = sizeof(Real) == 4 ? FLT_EPSILON : DBL_EPSILON;
constexpr Real kTiny = sizeof(Real) == 4 ? FLT_MIN : DBL_MIN;
constexpr Real kInfinity = __builtin_inf();

inline Lanes all(Real value) { return value - Lanes{}; }
inline Lanes max(Lanes a, Lanes b) { return a > b ? a : b; }
inline Lanes min(Lanes a, Lanes b) { return a < b ? a : b; }
inline Lanes abs(Lanes a) { return (Lanes)((Flags)a & ~(Flags)all(-0.0)); }
inline Lanes keep(Flags condition, Lanes a) { return condition ? a : Lanes{}; }
inline Lanes nonzero(Lanes divisor) { return divisor > 0 ? divisor : all(1); }
inline Flags finite(Lanes a) { return abs(a) < kInfinity; }

inline float square_root(float a) { return __builtin_sqrtf(a); }
inline double square_root(double a) { return __builtin_sqrt(a); }
inline Lanes sqrt(Lanes a) {
  Lanes root;
  for (int lane = 0; lane < kLanes; ++lane) root[lane] = square_root(a[lane]);
  return root;
}

inline bool any(Flags flags) {
  long long found = 0;
  for (int lane = 0; lane < kLanes; ++lane) found |= flags[lane];
  return found != 0;
}

// The logarithm of a long product, which is taken only when the product nears overflow.
class LogProduct {
 public:
  void include(Lanes factor) {
    const Lanes next = product_ * factor;
    const Flags extreme = !((next > Real(1e-30)) & (next < Real(1e30)));
    if (any(extreme)) {
      for (int lane = 0; lane < kLanes; ++lane) {
        if (extreme[lane])
          sum_[lane] += __builtin_log(product_[lane]) + __builtin_log(factor[lane]);
      }
    }
    product_ = extreme ? all(1) : next;
  }
  Real log(int lane) const { return sum_[lane] + __builtin_log(product_[lane]); }
  Lanes log() const {
    Lanes result;
    for (int lane = 0; lane < kLanes; ++lane) result[lane] = log(lane);
    return result;
  }

 private:
  Lanes product_ = all(1), sum_ = {};
};

// A row-major matrix of lanes.
struct Matrix {
  Lanes* data;
  ptrdiff_t stride;
  Lanes& operator()(int row, int column) const { return data[row * stride + column]; }
  Matrix at(int row, int column) const { return {&(*this)(row, column), stride}; }
};

// Hands out zeroed memory, and frees all of it at the end.
class Arena {
 public:
  Arena() = default;
  Arena(const Arena&) = delete;
  ~Arena() {
    for (int block = 0; block < count_; ++block) std::free(blocks_[block]);
  }
  Lanes* vector(size_t length) {
    if (length <= kNearby - used_) {
      Lanes* const start = nearby_ + used_;
      used_ += length;
      return static_cast<Lanes*>(__builtin_memset(start, 0, length * kBytes));
    }
    void* block = count_ < kMostBlocks ? std::calloc(length + 1, kBytes) : nullptr;
    if (!block) {
      exhausted_ = true;
      return nullptr;
    }
    blocks_[count_++] = block;
    return reinterpret_cast<Lanes*>((reinterpret_cast<uintptr_t>(block) + kBytes - 1) &
                                    -uintptr_t{kBytes});
  }
  // An odd stride spreads a column over all the cache's sets.
  Matrix matrix(int rows, int columns) {
    return {vector(size_t(rows) * (columns | 1)), columns | 1};
  }
  bool exhausted() const { return exhausted_; }

 private:
  // A small problem would spend a tenth of its time in malloc. The sanitizer needs separate blocks.
#if defined(__SANITIZE_ADDRESS__)
  static constexpr size_t kNearby = 1;
#else
  static constexpr size_t kNearby = 32768 / kBytes;
#endif
  static constexpr int kMostBlocks = 48;
  Lanes nearby_[kNearby];
  size_t used_ = 0;
  void* blocks_[kMostBlocks];
  int count_ = 0;
  bool exhausted_ = false;
};

}  // namespace
}  // namespace jaxalloc
