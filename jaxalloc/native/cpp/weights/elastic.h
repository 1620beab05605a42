// Constraints as two more variables each. The twin of methods/prepare/constraints.py.
//
// With c = rows · w + offsets, a constraint is c + s − t = 0 for s, t >= 0. The excess t costs the
// penalty, and for an equality so does s. Any weights then fit, and there is always an interior.
// An iterate holds the s at k + j, and the t at k + m + j.
#pragma once

#include "objective/certificate.h"
#include "weights/newton.h"

namespace jaxalloc {
namespace {

constexpr Real kLimitRounding = 2;  // a certificate allows for this many ε of a constraint's terms

template <class V>
class Elastic {
 public:
  const Vector<V> reduced;  // (k) the sensitivities, less what the multipliers charge
  V excess = {};            // the penalty that the last measured design pays
  V charge = {};            // multipliers · c, at the last measured design
  V rounding = {};          // the error in `charge`

  PORTABLE Elastic(Arena& arena, const Members<V>& problem)
      : reduced(arena.vector<V>(problem.constraints.m ? problem.k : 0)),
        constraints_(problem.constraints),
        k_(problem.k),
        m_(constraints_.m),
        values_(arena.vector<V>(m_)),
        masses_(arena.vector<V>(m_)) {}

  // The length of an iterate.
  PORTABLE int variables() const { return k_ + round_up(2 * m_, kSpan<V>); }

  PORTABLE void measure(View<V> weights) {
    excess = V{};
    for (int j = 0; j < m_; ++j) {
      V value = constraints_.offsets[j], mass = constraints_.sizes[j];
      for (int l = 0; l < k_; ++l) {
        const V term = constraints_.rows(j, l) * weights[l];
        value += term;
        mass += abs(term);
      }
      values_[j] = value;
      masses_[j] = mass;
      excess += constraints_.penalty * violation(j);
    }
  }

  // Puts each pair of variables on the central path, with products of a common size.
  template <class Activate>
  PORTABLE void start(const Iterate<V>& at, V count, Activate activate) const {
    const V product = (1 + excess) / (count + Real(2) * m_);
    for (int j = 0; j < m_; ++j) {
      const V width = product / (constraints_.penalty + cost(j)), half = abs(values_[j]) / 2;
      const V lesser = width + width * width / (sqrt(width * width + half * half) + half);
      const V s = lesser + max(-values_[j], V{}), t = lesser + max(values_[j], V{});
      activate(k_ + j, s);
      activate(k_ + m_ + j, t);
      at.duals(0, k_ + j) = product / s;
      at.duals(0, k_ + m_ + j) = product / t;
    }
  }

  // The multipliers that the duals of s and t stand for. Where nothing is `loose`, only a
  // violated constraint has one.
  PORTABLE void read_multipliers(View<V> duals, FlagsOf<V> loose, Vector<V> multipliers) const {
    for (int j = 0; j < m_; ++j) {
      const V of_s = max(duals[k_ + j], V{}), of_t = max(duals[k_ + m_ + j], V{});
      const V full =
          keep(violation(j) > 0, values_[j] > 0 ? constraints_.penalty : -constraints_.penalty);
      multipliers[j] = loose ? (constraints_.equal[j] > 0 ? (of_s - of_t) / 2 : of_s) : full;
    }
  }

  PORTABLE void reduce(View<V> sensitivities, View<V> multipliers) {
    charge = V{};
    rounding = V{};
    for (int l = 0; l < k_; ++l) reduced[l] = sensitivities[l];
    for (int j = 0; j < m_; ++j) {
      add_multiple(-multipliers[j], constraints_.rows[j], k_, reduced);
      charge += multipliers[j] * values_[j];
      rounding += kLimitRounding * kEpsilon * abs(multipliers[j]) * masses_[j];
    }
  }

  // Whether some constraint costs less to break than to meet.
  PORTABLE FlagsOf<V> is_given_up(View<V> multipliers) const {
    FlagsOf<V> found = {};
    for (int j = 0; j < m_; ++j) found |= abs(multipliers[j]) > kPressed * constraints_.penalty;
    return found;
  }

  // Sets the residuals of s and t, and by how much each equation misses.
  PORTABLE void set_system(const Iterate<V>& at, View<V> multipliers, Vector<V> residual,
                           Vector<V> misses) const {
    for (int j = 0; j < m_; ++j) {
      residual[k_ + j] = -cost(j) - multipliers[j];
      residual[k_ + m_ + j] = multipliers[j] - constraints_.penalty;
      misses[j] = values_[j] + at.slacks(0, k_ + j) - at.slacks(0, k_ + m_ + j);
    }
  }

  // What s and t cost.
  PORTABLE V spent(const Iterate<V>& at) const {
    V sum = {};
    for (int j = 0; j < m_; ++j) {
      sum += cost(j) * at.slacks(0, k_ + j) + constraints_.penalty * at.slacks(0, k_ + m_ + j);
    }
    return sum;
  }

 private:
  PORTABLE V cost(int j) const { return constraints_.equal[j] * constraints_.penalty; }
  PORTABLE V violation(int j) const {
    const V size = constraints_.equal[j] > 0 ? abs(values_[j]) : values_[j];
    return max(size - kLimitNoise * kEpsilon * masses_[j], V{});
  }

  const MemberConstraints<V>& constraints_;
  const int k_, m_;
  const Vector<V> values_, masses_;
};

}  // namespace
}  // namespace jaxalloc
