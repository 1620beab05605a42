// Under caps, identical candidates are solved as one, and share its weight in proportion to their
// room. Otherwise thousands of equal rows would be exchanged a few at a time.
#pragma once

#include "prepare/prepared.h"

namespace jaxalloc {
namespace {

class Duplicates {
 public:
  PORTABLE explicit Duplicates(const Prepared& problem)
      : all_(problem.usable), lower_(problem.lower), upper_(problem.upper) {}

  // Leaves one candidate of each kind in `problem`, with the sum of their bounds.
  STAGE void merge(Arena& arena, Prepared& problem) {
    int* const kinds = arena.array<int>(all_.count);
    int* const firsts = arena.array<int>(all_.count);
    const int count = classify(arena, kinds, firsts);
    if (count == all_.count) return;
    kinds_ = kinds;
    const auto summed = [&](auto term) {
      const Vector<Real> result = arena.vector(count);
      const Arena::Scope scope(arena);
      double* const sums = arena.array<double>(count);
      for (int l = 0; l < all_.count; ++l) sums[kinds[l]] += term(l);
      for (int kind = 0; kind < count; ++kind) result[kind] = sums[kind];
      return result;
    };
    problem.usable = all_.at(firsts, count, arena);
    problem.lower = summed(Weights{lower_});
    problem.upper = summed(Weights{upper_});
    if (problem.init) problem.init = summed(Weights{problem.init});
    rooms_ = summed([this](int l) { return room(l); });
  }

  // Writes the merged problem's `weights` to their places among the stored candidates.
  PORTABLE void share_out(const Prepared& problem, View<Real> weights, Real* stored) const {
    for (int l = 0; l < all_.count; ++l) {
      stored[all_.position(l)] = kinds_ ? share(problem, l, weights[kinds_[l]]) : weights[l];
    }
  }

 private:
  PORTABLE Real room(int l) const { return min<Real>(upper_[l] - lower_[l], 1); }

  PORTABLE Real share(const Prepared& problem, int l, Real weight) const {
    const int kind = kinds_[l];
    if (weight >= problem.upper[kind]) return upper_[l];
    const Real filled = (weight - problem.lower[kind]) / nonzero(rooms_[kind]);
    return min(lower_[l] + filled * room(l), upper_[l]);
  }

  // Numbers the kinds in order of appearance, and returns how many there are.
  PORTABLE int classify(Arena& arena, int* kinds, int* firsts) const {
    const Arena::Scope scope(arena);
    size_t slots = 2;
    while (slots < 2 * size_t(all_.count)) slots *= 2;
    struct Slot {
      uint32_t check;
      int kind;  // counted from 1; 0 for an empty slot
    };
    Slot* const table = arena.array<Slot>(slots);
    int count = 0;
    for (int l = 0; l < all_.count; ++l) {
      const uint64_t code = hash(l);
      const uint32_t check = code >> 32;
      size_t at = code & (slots - 1);
      while (table[at].kind && !(table[at].check == check && same(l, firsts[table[at].kind - 1]))) {
        at = (at + 1) & (slots - 1);
      }
      if (!table[at].kind) {
        firsts[count++] = l;
        table[at] = {check, count};
      }
      kinds[l] = table[at].kind - 1;
    }
    return count;
  }

  PORTABLE uint64_t hash(int l) const {
    constexpr uint64_t kOdd = 0x9e3779b97f4a7c15;  // 2⁶⁴ over the golden ratio
    uint64_t code = 0;
    for (int a = 0; a < all_.r; ++a) {
      const Real* const row = all_.row(l, a);
      for (int j = 0; j < all_.p; ++j) {
        const Real entry = row[j] + 0;  // the two zeros are one
        uint64_t bits = 0;
        __builtin_memcpy(&bits, &entry, sizeof entry);
        code = (code ^ bits) * kOdd;
        code ^= code >> 32;
      }
    }
    return code * kOdd ^ (code * kOdd) >> 32;
  }

  PORTABLE bool same(int l, int m) const {
    bool equal = true;
    for (int a = 0; a < all_.r; ++a) {
      const Real *const first = all_.row(l, a), *const second = all_.row(m, a);
      for (int j = 0; j < all_.p; ++j) equal &= first[j] == second[j];
    }
    return equal;
  }

  const List all_;
  const View<Real> lower_, upper_;
  const int* kinds_ = nullptr;  // null if nothing was merged
  View<Real> rooms_ = {};
};

}  // namespace
}  // namespace jaxalloc
