// Chooses the instruction set, sorts a batch into buckets, and runs it on XLA's threads.
#pragma once

#include <algorithm>
#include <condition_variable>
#include <cstdlib>
#include <deque>
#include <map>
#include <memory>
#include <mutex>
#include <new>
#include <string_view>
#include <vector>

#include "platform/cpu/interrupt.h"
#include "platform/cpu/processor.h"
#include "platform/cpu/tasks.h"
#include "xla/ffi/api/ffi.h"

#if defined(__x86_64__)
#include <xmmintrin.h>
#endif

namespace jaxalloc {

// The widest set that was built and that the processor has, or a narrower one that JAXALLOC_ISA
// names.
inline std::string_view instruction_set() {
  static const std::string_view chosen = [] {
    const char* setting = std::getenv("JAXALLOC_ISA");
    [[maybe_unused]] const std::string_view limit = setting ? setting : "";
#if defined(JAXALLOC_HAS_AVX512)
    if (processor_has_avx512() && limit != "avx2" && limit != "baseline") return "avx512";
#endif
#if defined(JAXALLOC_HAS_AVX2)
    if (processor_has_avx2() && limit != "baseline") return "avx2";
#endif
    return "baseline";
  }();
  return chosen;
}

// Whether the code in use is a spare, which was compiled quickly and runs slowly.
inline bool runs_on_spare() {
#if defined(JAXALLOC_SPARE_BASELINE)
  return instruction_set() == "baseline";
#else
  return false;
#endif
}

// `few` problems fit in the narrowest register.
template <class Real>
Tasks<Real> chosen_tasks([[maybe_unused]] bool few = false) {
#if defined(JAXALLOC_HAS_AVX512_NARROW)
  if (instruction_set() == "avx512" && few) return avx512_narrow::tasks(Real{});
#endif
#if defined(JAXALLOC_HAS_AVX512)
  if (instruction_set() == "avx512") return avx512::tasks(Real{});
#endif
#if defined(JAXALLOC_HAS_AVX2)
  if (instruction_set() == "avx2") return avx2::tasks(Real{});
#endif
  return baseline::tasks(Real{});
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
// deadlock it, and a helper that starts late records the job closed and touches nothing.
class Job {
 public:
  Job(int64_t count, void (*part)(void*, int64_t), void* context, InterruptWatch& watch)
      : count_(count), part_(part), context_(context), watch_(watch) {}

  void help() {
    std::unique_lock lock(mutex_);
    if (closed_) return;
    ++helpers_;
    lock.unlock();
    drain();
    lock.lock();
    if (--helpers_ == 0) idle_.notify_all();
  }

  void finish() {
    drain();
    std::unique_lock lock(mutex_);
    closed_ = true;
    idle_.wait(lock, [this] { return helpers_ == 0; });
    if (interrupted_) throw Interrupted{};
    if (out_of_memory_) throw std::bad_alloc();
  }

 private:
  void drain() try {
    [[maybe_unused]] const FlushDenormals flush{};
    const InterruptWatch::Working working(watch_);
    for (int64_t index = next_++; index < count_; index = next_++) part_(context_, index);
  } catch (const std::bad_alloc&) {
    out_of_memory_ = true;
  } catch (const Interrupted&) {
    interrupted_ = true;
  }

  const int64_t count_;
  void (*const part_)(void*, int64_t);
  void* const context_;
  InterruptWatch& watch_;
  std::atomic<int64_t> next_{0};
  std::atomic<bool> out_of_memory_{false};
  std::atomic<bool> interrupted_{false};
  std::mutex mutex_;
  std::condition_variable idle_;
  int helpers_ = 0;
  bool closed_ = false;
};

class Threads final : public Team {
 public:
  Threads(xla::ffi::ThreadPool& pool, int64_t run) : pool_(pool), watch_(run) {}

  void share(int64_t count, void (*part)(void*, int64_t), void* context) override {
    const auto job = std::make_shared<Job>(count, part, context, watch_);
    for (int64_t thread = 1; thread < count && thread < pool_.num_threads(); ++thread) {
      try {
        pool_.Schedule([job] { job->help(); });
      } catch (const std::bad_alloc&) {
        break;  // the helpers so far are at work, and must be waited for
      }
    }
    job->finish();
  }

  // Calls work(bucket) for every bucket, on as many threads as their problems can occupy.
  template <class Work>
  void run(std::deque<Bucket>& buckets, Work work) {
    constexpr int64_t kWorthAThread = 2048, kSmallPerThread = 8;
    int64_t useful = 0;
    for (const Bucket& bucket : buckets) {
      const int64_t entries = int64_t{bucket.k} * bucket.p * std::max(bucket.scenarios, 1);
      const int64_t each = entries > kWorthAThread ? 1 : kSmallPerThread;
      useful += (bucket.count + each - 1) / each;
    }
    auto drain = [&] {
      for (Bucket& bucket : buckets) {
        if (bucket.claimed < bucket.count) work(bucket);
      }
    };
    const auto part = [](void* context, int64_t) { (*static_cast<decltype(drain)*>(context))(); };
    share(std::min(useful, std::max<int64_t>(pool_.num_threads(), 1)), part, &drain);
  }

 private:
  xla::ffi::ThreadPool& pool_;
  InterruptWatch watch_;
};

// The problems of a batch, in buckets.
class Buckets {
 public:
  std::deque<Bucket> list;

  // All in one.
  Buckets(int64_t count, int k, int p) { add(k, p, nullptr, count); }

  // By true size, the largest first. One without candidates or parameters is left to `reject`.
  template <class Real, class Reject>
  Buckets(int64_t count, const Problems<Real>& problems, Reject reject) {
    const Information<Real>& stored = problems.candidates;
    if (!stored.mask.data && !problems.parameters.data) {
      add(stored.k, stored.p, nullptr, count);
      return;
    }
    for (int64_t index = 0; index < count; ++index) {
      const auto [k, p, valid] = problems.size_of(index);
      if (!valid) {
        reject(index);
        continue;
      }
      Members& members = sizes_[{p, (k + kSpan - 1) / kSpan}];
      members.k = std::max(members.k, k);
      members.problems.push_back(index);
    }
    for (auto size = sizes_.rbegin(); size != sizes_.rend(); ++size) {
      const Members& members = size->second;
      add(members.k, size->first.first, members.problems.data(), members.problems.size());
    }
  }

 private:
  static constexpr int kSpan = 5;  // problems whose k are this close share a bucket

  struct Members {
    int k = 0;
    std::vector<int64_t> problems;
  };

  void add(int k, int p, const int64_t* problems, int64_t count) {
    Bucket& bucket = list.emplace_back();
    bucket.k = k;
    bucket.p = p;
    bucket.problems = problems;
    bucket.count = count;
  }

  std::map<std::pair<int, int>, Members> sizes_;
};

}  // namespace jaxalloc
