// Lets Ctrl-C end a call. Python acts on a signal only between its own instructions, so while a
// call runs, a handler of ours stands before Python's. It counts the signal and passes it on.
//
// A call then has a grace period. One that finishes in it keeps its results. And Python, which
// looks for signals five times a second while it waits, raises KeyboardInterrupt before it can see
// the error that a longer call ends in.
#pragma once

#include <atomic>
#include <chrono>
#include <csignal>
#include <limits>
#include <mutex>
#include <optional>
#include <thread>

#include "platform/cpu/tasks.h"

#if defined(__unix__) || defined(__APPLE__)
#define JAXALLOC_POSIX
#endif

namespace jaxalloc {

// Whether Ctrl-C raises KeyboardInterrupt at present: `_interrupts.raises_keyboard_interrupt`.
using Question = bool (*)();

// One call's watch for Ctrl-C, from its construction to its end.
class InterruptWatch {
 public:
  // Tells `heed_interrupts` which call a thread is working for.
  class Working {
   public:
    explicit Working(InterruptWatch& watch) : outer_(current_) { current_ = &watch; }
    Working(const Working&) = delete;
    ~Working() { current_ = outer_; }

   private:
    InterruptWatch* const outer_;
  };

  // The calls that one execution of a program makes have the same `run`, and share its end.
  explicit InterruptWatch(int64_t run) : run_(run) {
    const std::lock_guard lock(handler_mutex_);
    ++watches_;
    install();
    answered_ = presses_.load();
    if (run == ending_run_) {
      deadline_ = ending_at_;
      interrupt_pending = true;
    }
  }
  InterruptWatch(const InterruptWatch&) = delete;
  ~InterruptWatch() {
    notice_presses();
    const std::lock_guard lock(handler_mutex_);
    if (deadline_ != kNever) {
      ending_run_ = run_;
      ending_at_ = deadline_;
    }
    if (--watches_ > 0) return;
    uninstall();
    interrupt_pending = false;
  }

  // Null means that Python is exiting, and can be asked nothing more.
  static void set_question(Question question) {
    const std::lock_guard lock(question_mutex_);
    question_ = question;
  }

  static bool ends_current_call() {
    if (!current_) return false;
    current_->notice_presses();
    return current_->deadline_ != kNever && seconds() >= current_->deadline_;
  }

 private:
  static constexpr double kGraceSeconds = 0.4;
  static constexpr double kNever = std::numeric_limits<double>::infinity();

  static double seconds() {
    const auto now = std::chrono::steady_clock::now();
    return std::chrono::duration<double>(now.time_since_epoch()).count();
  }

  void notice_presses() {
    if (answered_ == presses_ || deadline_ != kNever) return;
    const std::lock_guard lock(question_mutex_);
    const int seen = presses_;
    if (answered_ == seen) return;
    bool raises = true;
    // On Python's main thread, the question itself would raise KeyboardInterrupt, and lose it.
    if (question_) std::thread([&] { raises = question_(); }).join();
    if (raises) deadline_ = seconds() + kGraceSeconds;
    answered_ = seen;
  }

#if defined(JAXALLOC_POSIX)
  static void on_signal(int number, siginfo_t* information, void* context) {
    if (passed_to_.sa_flags & SA_SIGINFO) {
      passed_to_.sa_sigaction(number, information, context);
    } else {
      passed_to_.sa_handler(number);
    }
    ++presses_;
    interrupt_pending = true;
  }

  static bool is_ours(const struct sigaction& action) {
    return (action.sa_flags & SA_SIGINFO) && action.sa_sigaction == on_signal;
  }

  // Only the first of several calls at once does so: a handler that another library has set since
  // then may pass the signal on to ours, and the two would never end.
  static void install() {
    struct sigaction action;
    if (watches_ > 1 || sigaction(SIGINT, nullptr, &action) != 0 || is_ours(action)) return;
    if (action.sa_handler == SIG_DFL || action.sa_handler == SIG_IGN) return;
    passed_to_ = action;
    action.sa_sigaction = on_signal;
    action.sa_flags |= SA_SIGINFO;
    sigaction(SIGINT, &action, nullptr);
  }

  // A handler that the program has set in the meantime stays.
  static void uninstall() {
    struct sigaction action;
    if (sigaction(SIGINT, nullptr, &action) != 0 || !is_ours(action)) return;
    sigaction(SIGINT, &passed_to_, nullptr);
  }

  static inline struct sigaction passed_to_ = {};
#else
  static void install() {}
  static void uninstall() {}
#endif

  static inline std::mutex handler_mutex_;
  static inline int watches_ = 0;
  static inline std::atomic<int> presses_{0};
  static inline std::optional<int64_t> ending_run_;  // the last run that Ctrl-C was pressed in
  static inline double ending_at_ = kNever;
  static inline std::mutex question_mutex_;
  static inline Question question_ = nullptr;
  static inline thread_local InterruptWatch* current_ = nullptr;

  const int64_t run_;
  std::atomic<int> answered_{0};  // the presses that Python has been asked about
  std::atomic<double> deadline_{kNever};
};

}  // namespace jaxalloc
