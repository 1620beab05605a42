// Sorts a batch into buckets by true size, and works through them on XLA's threads.
#pragma once

#include <algorithm>
#include <condition_variable>
#include <cstdlib>
#include <deque>
#include <map>
#include <memory>
#include <mutex>
#include <string_view>
#include <vector>

#include "batch.h"

#if defined(__x86_64__)
#include <xmmintrin.h>
#endif

namespace jaxalloc {

// The widest set that the processor has, or a narrower one that JAXALLOC_ISA names.
inline std::string_view instruction_set() {
  static const std::string_view chosen = [] {
#if defined(__x86_64__)
    const char* setting = std::getenv("JAXALLOC_ISA");
    const std::string_view limit = setting ? setting : "";
    const bool avx2 = __builtin_cpu_supports("avx2") && __builtin_cpu_supports("fma");
    const bool avx512 = __builtin_cpu_supports("avx512vl") && __builtin_cpu_supports("avx512dq");
    if (avx2 && avx512 && limit != "avx2" && limit != "baseline") return "avx512";
    if (avx2 && limit != "baseline") return "avx2";
#endif
    return "baseline";
  }();
  return chosen;
}

template <class Real>
bool work(const Batch<Real>& batch, Bucket& bucket) {
#if defined(__x86_64__)
  if (instruction_set() == "avx512") {
    const bool few = bucket.count * sizeof(Real) <= kNarrowBytes;
    return few ? avx512_narrow::work(batch, bucket) : avx512::work(batch, bucket);
  }
  if (instruction_set() == "avx2") return avx2::work(batch, bucket);
#endif
  return baseline::work(batch, bucket);
}

template <class Real>
bool solve(const Systems<Real>& systems) {
#if defined(__x86_64__)
  if (instruction_set() == "avx512") return avx512::solve(systems);
  if (instruction_set() == "avx2") return avx2::solve(systems);
#endif
  return baseline::solve(systems);
}

// Weights decay towards zero, and on x86 arithmetic on denormals is a hundred times slower.
class FlushDenormals {
#if defined(__x86_64__)
 public:
  FlushDenormals() { _mm_setcsr(saved_ | 0x8040); }
  ~FlushDenormals() { _mm_setcsr(saved_); }

 private:
  const unsigned saved_ = _mm_getcsr();
#endif
};

// The caller works too, and waits only for helpers that have begun. So a busy pool cannot
// deadlock it, and a helper that starts late finds the job closed and touches nothing.
template <class Real>
class Job {
 public:
  explicit Job(const Batch<Real>& batch) : batch_(batch) {}

  void add(int64_t problem, int k, int p) {
    Members& members = sizes_[{p, (k + kSpan - 1) / kSpan}];
    members.k = std::max(members.k, k);
    members.problems.push_back(problem);
  }

  // Makes the buckets, the largest problems first. Returns how many threads they can occupy.
  int64_t seal() {
    int64_t threads = 0;
    for (auto size = sizes_.rbegin(); size != sizes_.rend(); ++size) {
      Bucket& bucket = buckets_.emplace_back();
      bucket.p = size->first.first, bucket.k = size->second.k;
      bucket.problems = size->second.problems.data(), bucket.count = size->second.problems.size();
      threads += (bucket.count + 7) / 8;
    }
    return threads;
  }

  void help() {
    std::unique_lock lock(mutex_);
    if (closed_) return;
    ++helpers_;
    lock.unlock();
    drain();
    lock.lock();
    if (--helpers_ == 0) idle_.notify_all();
  }

  // False if memory ran out.
  bool finish() {
    drain();
    std::unique_lock lock(mutex_);
    closed_ = true;
    idle_.wait(lock, [this] { return helpers_ == 0; });
    return !failed_;
  }

 private:
  static constexpr int kSpan = 5;  // problems whose k are this close share a bucket

  struct Members {
    int k = 0;
    std::vector<int64_t> problems;
  };

  void drain() {
    [[maybe_unused]] const FlushDenormals flush{};
    for (Bucket& bucket : buckets_) {
      if (bucket.claimed < bucket.count && !work(batch_, bucket)) failed_ = true;
    }
  }

  const Batch<Real> batch_;
  std::map<std::pair<int, int>, Members> sizes_;
  std::deque<Bucket> buckets_;
  std::mutex mutex_;
  std::condition_variable idle_;
  int helpers_ = 0;
  bool closed_ = false;
  std::atomic<bool> failed_{false};
};

}  // namespace jaxalloc
