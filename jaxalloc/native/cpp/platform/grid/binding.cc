// The XLA FFI handler on a GPU. It reads shapes and addresses only, and queues the kernels.
#include <string>

#include "platform/frame.h"
#include "platform/grid/launch.h"

namespace jaxalloc {
namespace {

template <class Real>
Batch<Real> read_batch(Frame<Real>& frame) {
  Batch<Real> batch = {frame.solve(), frame.count()};
  batch.order = frame.template optional<int32_t>(1).data;
  batch.claimed = frame.template whole_result<uint32_t>(kQueues);
  return batch;
}

template <class Real>
void queue_papers_method(const Batch<Real>& batch, Frame<Real>& frame, void* stream) {
  WarpLaunch<Real> work = {batch};
  work.ends = frame.template required<int32_t>(kQueues).data;
  work.warps = frame.template attribute<int32_t>("warps");
  work.cells = frame.template attribute<int32_t>("cells");
  if (frame.result_axis(0) > 0) {
    work.scratch = frame.template whole_result<Real>(int64_t{work.warps} * work.cells);
  }
  solve_on_warps(work, stream);
}

template <class Real>
Scratch<Real> read_scratch(Frame<Real>& frame) {
  Scratch<Real> scratch;
  scratch.threads = int64_t{frame.result_axis(0)} * kWarp;
  scratch.numbers_each = frame.result_axis(1);
  scratch.numbers = frame.template whole_result<Real>(scratch.threads * scratch.numbers_each);
  scratch.bytes_each = frame.result_axis(1);
  scratch.records = frame.template whole_result<char>(scratch.threads * scratch.bytes_each);
  return scratch;
}

// The same memory, for as many whole warps as can have these larger shares.
template <class Real>
Scratch<Real> among_fewer(Scratch<Real> scratch, int64_t numbers_each, int64_t bytes_each) {
  const int64_t threads = std::min(scratch.threads * scratch.numbers_each / numbers_each,
                                   scratch.threads * scratch.bytes_each / bytes_each);
  return {scratch.numbers, scratch.records, threads / kWarp * kWarp, numbers_each, bytes_each};
}

// Many threads try the problems with a usual amount of scratch. Then fewer, with more each, take
// those that ran out.
template <class Real>
void queue_certified_method(const Batch<Real>& batch, Frame<Real>& frame, void* stream) {
  const ThreadLaunch<Real> first = {batch, read_scratch(frame)};
  ThreadLaunch<Real> second = first;
  second.claimed = batch.claimed + 1;
  second.scratch = among_fewer(first.scratch, frame.template attribute<int32_t>("most_numbers"),
                               frame.template attribute<int32_t>("most_bytes"));
  if (second.scratch.threads == 0) throw Mismatch{};
  static_assert(kUnfinished == -1, "all of whose bytes are alike");
  fill(batch.call.status.data, kUnfinished, batch.count * sizeof(int32_t), stream);
  solve_on_threads(first, stream);
  solve_on_threads(second, stream);
  fail_unfinished(batch, stream);
}

ffi::Error solve(void* stream, ffi::RemainingArgs arguments, ffi::RemainingRets results,
                 ffi::Dictionary attributes) try {
  return with_frame(arguments, results, attributes, [=](auto frame) {
    const auto batch = read_batch(frame);
    fill(batch.claimed, 0, kQueues * sizeof *batch.claimed, stream);
    if (batch.call.multiplicative) {
      queue_papers_method(batch, frame, stream);
    } else {
      queue_certified_method(batch, frame, stream);
    }
    return ffi::Error::Success();
  });
} catch (const LaunchError& error) {
  return ffi::Error::Internal(std::string("jaxalloc: the CUDA kernel failed (") + error.cause +
                              "). Run `jaxalloc info` for the cause, or use backend=\"xla\"");
}

#if defined(JAXALLOC_EMULATED)
constexpr char kPlatform[] = "cpu";
using Stream = ffi::ThreadPool;  // a CPU has none, so this only takes its place
ffi::Error handle(Stream, ffi::RemainingArgs arguments, ffi::RemainingRets results,
                  ffi::Dictionary attributes) {
  return solve(nullptr, arguments, results, attributes);
}
#else
constexpr char kPlatform[] = "cuda";
using Stream = ffi::PlatformStream<void*>;
constexpr auto handle = solve;
#endif

}  // namespace
}  // namespace jaxalloc

#pragma GCC visibility push(default)
XLA_FFI_DEFINE_HANDLER_SYMBOL(
    jaxalloc_solve_on_grid, jaxalloc::handle,
    xla::ffi::Ffi::Bind().Ctx<jaxalloc::Stream>().RemainingArgs().RemainingRets().Attrs());
extern "C" const char* jaxalloc_platform() { return jaxalloc::kPlatform; }
extern "C" const char* jaxalloc_jaxlib() { return JAXALLOC_JAXLIB; }
extern "C" int jaxalloc_interface() { return jaxalloc::kInterface; }
#pragma GCC visibility pop
