// The XLA FFI handler on a GPU. It reads shapes and addresses only, and queues one kernel.
#include <string>

#include "platform/frame.h"
#include "platform/grid/launch.h"

namespace jaxalloc {
namespace {

template <class Real>
Launch<Real> read_launch(Frame<Real>& frame) {
  Launch<Real> work = {frame.solve(), frame.count()};
  work.order = frame.template optional<int32_t>(1).data;
  Scratch<Real>& scratch = work.scratch;
  scratch.threads = int64_t{frame.result_axis(0)} * kWarp;
  scratch.numbers_each = frame.result_axis(1);
  scratch.numbers = frame.template whole_result<Real>(scratch.threads * scratch.numbers_each);
  scratch.bytes_each = frame.result_axis(1);
  scratch.records = frame.template whole_result<char>(scratch.threads * scratch.bytes_each);
  return work;
}

ffi::Error solve(void* stream, ffi::RemainingArgs arguments, ffi::RemainingRets results,
                 ffi::Dictionary attributes) {
  return with_frame(arguments, results, attributes, [=](auto frame) {
    const char* const error = launch(read_launch(frame), stream);
    if (!error) return ffi::Error::Success();
    return ffi::Error::Internal(std::string("jaxalloc: the CUDA kernel did not start (") + error +
                                "); use backend=\"xla\"");
  });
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
extern "C" int jaxalloc_interface() { return jaxalloc::kInterface; }
#pragma GCC visibility pop
