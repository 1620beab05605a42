// The 32 lanes of a warp as fibers on one host thread. A lane runs until it has to wait for others.
#pragma once

#include <ucontext.h>

#include <functional>
#include <memory>

#include "platform/grid/launch.h"

#if defined(__SANITIZE_ADDRESS__)
#include <sanitizer/common_interface_defs.h>
#endif

namespace jaxalloc {
namespace {

// A stack, and where its code left off.
class Fiber {
 public:
  // The code that is running now, on its own stack.
  Fiber() = default;

  // `body` must not return.
  void prepare(void (*body)()) {
    stack_.reset(new char[kStackBytes]);
    bottom_ = stack_.get();
    bytes_ = kStackBytes;
    getcontext(&start_);
    start_.uc_stack.ss_sp = stack_.get();
    start_.uc_stack.ss_size = kStackBytes;
    makecontext(&start_, body, 0);
  }

  // Goes on with `next`, and returns when some fiber switches back to this one. swapcontext would
  // do, but it makes a system call each time.
  [[gnu::noinline]] void switch_to(Fiber& next) {
    has_run_ = true;
    if (__builtin_setjmp(resumption_) == 0) next.resume_from(*this);
    arrive();
  }

  // The first thing that a fiber's body calls. Under AddressSanitizer it ends the switch of stacks.
  void arrive() {
#if defined(__SANITIZE_ADDRESS__)
    __sanitizer_finish_switch_fiber(nullptr, &previous_->bottom_, &previous_->bytes_);
#endif
  }

 private:
  static constexpr size_t kStackBytes = 1 << 16;

  [[gnu::noinline, gnu::no_sanitize_address]] void resume_from(Fiber& previous) {
    previous_ = &previous;
#if defined(__SANITIZE_ADDRESS__)
    __sanitizer_start_switch_fiber(nullptr, bottom_, bytes_);
#endif
    if (has_run_) __builtin_longjmp(resumption_, 1);
    setcontext(&start_);
  }

  std::unique_ptr<char[]> stack_;
  const void* bottom_ = nullptr;
  size_t bytes_ = 0;
  ucontext_t start_;
  void* resumption_[5];
  bool has_run_ = false;
  Fiber* previous_ = nullptr;
};

class FiberWarp {
 public:
  static inline thread_local FiberWarp* current = nullptr;

  int lane = 0;  // the one that is running

  // Runs body(lane) in every lane. Throws LaunchError if they break a rule of the hardware.
  void run(std::function<void(int)> body) {
    body_ = std::move(body);
    current = this;
    for (Fiber& fiber : fibers_) fiber.prepare(run_body);
    host_.switch_to(fibers_[lane]);
    if (fault_) throw LaunchError{fault_};
  }

  // Waits until all the `lanes` have come to the same `call`. Returns the values that they brought,
  // which last until this lane's next meeting but one.
  const uint64_t* meet(unsigned lanes, int call, uint64_t value = 0) {
    if (!(lanes >> lane & 1)) abandon("a lane is not in its own mask");
    Meeting& meeting = meetings_[lanes == ~0u ? kWarp : __builtin_ctz(lanes)];
    if (meeting.arrived == 0) {
      meeting.lanes = lanes;
      meeting.call = call;
      meeting.turn ^= 1;
    }
    if (meeting.lanes != lanes || meeting.call != call) abandon("lanes meet at different calls");
    uint64_t* const values = meeting.values[meeting.turn];
    values[lane] = value;
    meeting.arrived |= 1u << lane;
    if (meeting.arrived == lanes) {
      meeting.arrived = 0;
      ready_ |= lanes;
    } else {
      wait();
    }
    return values;
  }

  // Ends every lane where it stands.
  void abandon(const char* fault) {
    fault_ = fault;
    fibers_[lane].switch_to(host_);
  }

 private:
  struct Meeting {
    unsigned lanes = 0, arrived = 0;
    int call = 0;
    int turn = 0;  // a quick lane may come to the next meeting before a slow one has left this
    uint64_t values[2][kWarp];
  };

  static void run_body() {
    FiberWarp& warp = *current;
    warp.fibers_[warp.lane].arrive();
    warp.body_(warp.lane);
    warp.ended_ |= 1u << warp.lane;
    warp.wait();
  }

  // Runs the next lane that is ready.
  void wait() {
    Fiber& own = fibers_[lane];
    ready_ &= ~(1u << lane);
    if (ready_ == 0) return abandon(ended_ == ~0u ? nullptr : "lanes wait for each other for ever");
    const unsigned later = ready_ >> lane << lane;
    lane = __builtin_ctz(later ? later : ready_);
    own.switch_to(fibers_[lane]);
  }

  std::function<void(int)> body_;
  Fiber host_, fibers_[kWarp];
  Meeting meetings_[kWarp + 1];  // by their first lane; the last is the whole warp's
  unsigned ready_ = ~0u, ended_ = 0;
  const char* fault_ = nullptr;
};

}  // namespace
}  // namespace jaxalloc
