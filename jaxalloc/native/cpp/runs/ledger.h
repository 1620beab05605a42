// What whole runs use of each constraint. Quotas are mostly zeros, so only other entries are kept.
#pragma once

#include "prepare/prepared.h"

namespace jaxalloc {
namespace {

class Charges {
 public:
  struct Entry {
    int row;
    Real amount;
  };
  const int m;
  const Real* const limits;
  const bool* const equal;
  const Real* const allowances;  // the share of each constraint's terms that may be rounding

  Charges(Arena& arena, const Constraints<Real>& given, const Real* allowances, int stored,
          const Prepared& problem)
      : m(given.m),
        limits(given.limits[problem.index]),
        equal(given.equal[problem.index]),
        allowances(allowances),
        firsts_(arena.array<int64_t>(m ? problem.usable.count + 1 : 0)) {
    const int count = m ? problem.usable.count : 0;
    const auto amount = [&](int l, int j) {
      return given.rows[problem.index][int64_t{j} * stored + problem.usable.position(l)];
    };
    for (int l = 0; l < count; ++l) {
      firsts_[l + 1] = firsts_[l];
      for (int j = 0; j < m; ++j) firsts_[l + 1] += amount(l, j) != 0;
    }
    entries_ = arena.array<Entry>(m ? firsts_[count] : 0);
    Entry* next = entries_;
    for (int l = 0; l < count; ++l) {
      for (int j = 0; j < m; ++j) {
        if (amount(l, j) != 0) *next++ = {j, amount(l, j)};
      }
    }
  }

  template <class Visit>
  void of(int place, Visit visit) const {
    if (m == 0) return;
    for (int64_t n = firsts_[place]; n < firsts_[place + 1]; ++n)
      visit(entries_[n].row, entries_[n].amount);
  }

 private:
  int64_t* const firsts_;
  Entry* entries_;
};

class Ledger {
 public:
  Ledger(Arena& arena, const Charges& charges)
      : charges_(charges),
        balances_(arena.array<double>(charges.m)),
        noise_(arena.array<double>(charges.m)) {}

  // Adds up the runs of the `size` members in `support`. Running totals would keep the rounding of
  // a dear candidate after it had left.
  void recount(const int* counts, const int* places, const int* support, int size) {
    for (int j = 0; j < charges_.m; ++j) {
      balances_[j] = -charges_.limits[j];
      noise_[j] = abs(balances_[j]);
    }
    for (int n = 0; n < size; ++n) {
      const int place = places[support[n]];
      const double runs = counts[place];
      charges_.of(place, [&](int j, Real a) {
        balances_[j] += runs * a;
        noise_[j] += runs * abs(a);
      });
    }
    for (int j = 0; j < charges_.m; ++j) noise_[j] *= charges_.allowances[j];
  }

  double violation() const {
    double sum = 0;
    for (int j = 0; j < charges_.m; ++j) sum += excess(j, balances_[j]);
    return sum;
  }

  // How the violation would change with `runs` more at a place.
  double change(int place, int runs) const {
    double sum = 0;
    charges_.of(place, [&](int j, Real a) {
      sum += excess(j, balances_[j] + runs * a) - excess(j, balances_[j]);
    });
    return sum;
  }

  void enter(int place, int runs) {
    charges_.of(place, [&](int j, Real a) { balances_[j] += runs * a; });
  }

 private:
  double excess(int j, double balance) const {
    return max((charges_.equal[j] ? abs(balance) : balance) - noise_[j], 0.0);
  }

  const Charges& charges_;
  double *const balances_, *const noise_;
};

}  // namespace
}  // namespace jaxalloc
