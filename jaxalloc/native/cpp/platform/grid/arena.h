// A GPU thread's scratch memory, with the interface of cpu/arena.h.
#pragma once

#include <new>

#include "platform/lanes.h"

#if defined(__SANITIZE_ADDRESS__)
#include <sanitizer/asan_interface.h>
#endif

namespace jaxalloc {
namespace {

// Under AddressSanitizer, an emulated thread may touch only the arrays that it was given.
#if defined(__SANITIZE_ADDRESS__)
constexpr int kGuard = 1;  // a forbidden place after each array
PORTABLE inline void allow(const void* start, size_t bytes) {
  ASAN_UNPOISON_MEMORY_REGION(start, bytes);
}
PORTABLE inline void forbid(const void* start, size_t bytes) {
  ASAN_POISON_MEMORY_REGION(start, bytes);
}
#else
constexpr int kGuard = 0;
PORTABLE inline void allow(const void*, size_t) {}
PORTABLE inline void forbid(const void*, size_t) {}
#endif

struct ThreadExit {};  // thrown to end an emulated thread

// A launch runs to its end.
PORTABLE inline void stop_if_interrupted() {}

// A thread has no helpers. All that it has from outside is its share of the scratch, as two stacks.
struct Team {
  struct Height {
    size_t numbers, bytes;
  };
  Real* const numbers;
  char* const records;
  const Height most;
  Height used = {};

  PORTABLE Team(const Scratch<Real>& scratch, int64_t thread)
      : numbers(scratch.numbers + thread / kWarp * kWarp * scratch.numbers_each + thread % kWarp),
        records(scratch.records + thread * scratch.bytes_each),
        most{size_t(scratch.numbers_each), size_t(scratch.bytes_each)} {}
};

// A thread's arenas all use its one pair of stacks. It has one problem in hand, so their scopes
// nest.
class Arena {
 public:
  class Scope {
   public:
    PORTABLE explicit Scope(Arena& arena) : team_(*arena.team_), height_(team_.used) {}
    Scope(const Scope&) = delete;
    PORTABLE ~Scope() { team_.used = height_; }

   private:
    Team& team_;
    const Team::Height height_;
  };

  Arena() = default;
  PORTABLE explicit Arena(Team* team) : team_(team) {}

  template <class T>
  PORTABLE T* array(size_t length) {
    return static_cast<T*>(zeroed_words((length * sizeof(T) + kWord - 1) / kWord));
  }

  template <class V = Real>
  [[gnu::noinline]] PORTABLE Vector<V> vector(size_t length) {
    const Vector<V> start = {{reinterpret_cast<V*>(team_->numbers + team_->used.numbers * kWarp)}};
    team_->used.numbers += length + kGuard;
    if (team_->used.numbers > team_->most.numbers) overflow();
    for (size_t n = 0; n < length; ++n) {
      allow(&start[n], sizeof(V));
      start[n] = V{};
    }
    if (kGuard) forbid(&start[length], sizeof(V));
    return start;
  }

  template <class V = Real>
  PORTABLE Matrix<V> matrix(int rows, int columns) {
    return {vector<V>(size_t(rows) * columns), columns};
  }

  PORTABLE void clear() { team_->used = {}; }

  template <class Part>
  PORTABLE void share(int count, double, Part part) {
    for (int index = 0; index < count; ++index) {
      const Scope scope(*this);
      part(index, *this);
    }
  }

 private:
  static constexpr size_t kWord = 8;

  STAGE void* zeroed_words(size_t words) {
    char* const start = team_->records + team_->used.bytes;
    team_->used.bytes += (words + kGuard) * kWord;
    if (team_->used.bytes > team_->most.bytes) overflow();
    allow(start, words * kWord);
    forbid(start + words * kWord, kWord);
    return __builtin_memset(start, 0, words * kWord);
  }

  // The thread ends, and its problem stays unfinished. A trap would end the whole CUDA context.
  PORTABLE static void overflow() {
#if defined(__CUDACC__)
    asm volatile("exit;");
    __builtin_unreachable();
#else
    throw ThreadExit{};
#endif
  }

  Team* const team_ = nullptr;
};

}  // namespace
}  // namespace jaxalloc
