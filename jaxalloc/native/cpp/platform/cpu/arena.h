// Scratch memory and helper threads: all that a method takes from outside.
#pragma once

#include <cstdlib>
#include <new>

#include "platform/lanes.h"

namespace jaxalloc {
namespace {

// Every long loop calls this, or opens an Arena::Scope, which does.
inline void stop_if_interrupted() {
  if (__builtin_expect(interrupt_pending.load(std::memory_order_relaxed), false)) heed_interrupts();
}

// Hands out zeroed arrays, aligned and padded to whole registers. They last until their Scope ends.
class Arena {
  struct Slab {
    Slab* next;
    size_t size;
    char* start() const {
      const uintptr_t after = reinterpret_cast<uintptr_t>(this + 1);
      return reinterpret_cast<char*>((after + kRegisterBytes - 1) & -uintptr_t{kRegisterBytes});
    }
  };
  struct Place {
    Slab* slab;
    size_t used;
  };

 public:
  class Scope {
   public:
    explicit Scope(Arena& arena) : arena_(arena), place_(arena.place_) { stop_if_interrupted(); }
    Scope(const Scope&) = delete;
    ~Scope() { arena_.place_ = place_; }

   private:
    Arena& arena_;
    const Place place_;
  };

  Arena() = default;
  explicit Arena(Team* team) : team_(team) {}
  Arena(const Arena&) = delete;
  ~Arena() { free_after(&head_); }

  // For bookkeeping, and for sums in double.
  template <class T>
  T* array(size_t length) {
    const size_t bytes = (length * sizeof(T) + kRegisterBytes - 1) & -size_t{kRegisterBytes};
    if (bytes > place_.slab->size - place_.used || place_.slab == &head_) move_on(bytes);
    char* const start = place_.slab->start() + place_.used;
    place_.used += bytes;
    return static_cast<T*>(__builtin_memset(start, 0, bytes));
  }

  template <class V = Real>
  Vector<V> vector(size_t length) {
    return array<V>(length);
  }

  // An odd stride spreads a column over all the cache's sets.
  template <class V = Real>
  Matrix<V> matrix(int rows, int columns) {
    const int stride = (divide_up(columns, kSpan<V>) | 1) * kSpan<V>;
    return {vector<V>(size_t(rows) * stride), stride};
  }

  void clear() { place_ = {&head_, 0}; }

  // Calls part(index, arena) for each index below `count`: on several threads, if the whole takes
  // enough `operations` to pay for waking them. What a part allocates ends with it.
  template <class Part>
  void share(int count, double operations, Part part) {
    if (team_ && count > 1 && operations > kWorthSharing) {
      const auto run = [](void* context, int64_t index) {
        stop_if_interrupted();
        Arena own;
        (*static_cast<Part*>(context))(int(index), own);
      };
      return team_->share(count, run, &part);
    }
    for (int index = 0; index < count; ++index) {
      const Scope scope(*this);
      part(index, *this);
    }
  }

 private:
  static constexpr double kWorthSharing = 2e6;
#if defined(__SANITIZE_ADDRESS__)  // it can only watch arrays that have a slab to themselves
  static constexpr size_t kLeastSlab = 0;
#else
  static constexpr size_t kLeastSlab = 1 << 15;
#endif

  // Slabs are kept for the next round or problem, which asks for much the same.
  [[gnu::noinline]] void move_on(size_t bytes) {
    Slab* const last = place_.slab;
    if (!last->next || last->next->size < bytes || kLeastSlab == 0) {
      free_after(last);
      const size_t size = max(bytes, kLeastSlab);
      void* const memory = std::malloc(sizeof(Slab) + kRegisterBytes + size);
      if (!memory) throw std::bad_alloc();
      last->next = new (memory) Slab{nullptr, size};
    }
    place_ = {last->next, 0};
  }

  static void free_after(Slab* last) {
    while (Slab* const slab = last->next) {
      last->next = slab->next;
      std::free(slab);
    }
  }

  Team* const team_ = nullptr;
  Slab head_ = {nullptr, 0};
  Place place_ = {&head_, 0};
};

}  // namespace
}  // namespace jaxalloc
