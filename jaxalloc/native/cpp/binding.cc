// The XLA FFI handlers. kernels/native.py describes their arguments.
#include <new>

#include "schedule.h"
#include "xla/ffi/api/ffi.h"

namespace jaxalloc {
namespace {

namespace ffi = xla::ffi;

constexpr int kInterface = 2;  // equal to _INTERFACE in native.py

ffi::Error wrong_sizes() {
  return ffi::Error::InvalidArgument("jaxalloc: the kernel's arguments disagree in size");
}

ffi::Error out_of_memory() {
  return {ffi::ErrorCode::kResourceExhausted, "jaxalloc: out of memory; use a smaller batch"};
}

// Views buffers as slices, and notes any whose size disagrees with the batch's.
struct Slicer {
  int64_t problems;
  bool consistent = true;

  template <class Buffer>
  auto shared_or_each(Buffer& buffer, int64_t length) {
    const int64_t count = buffer.element_count();
    consistent &= count == length || count == problems * length;
    using Element = const std::remove_pointer_t<decltype(buffer.typed_data())>;
    return Slices<Element>{buffer.typed_data(), count == length ? 0 : length};
  }

  template <class Buffer>
  auto zeroed(Buffer& buffer, int64_t length) {
    consistent &= int64_t(buffer->element_count()) == problems * length;
    std::fill_n(buffer->typed_data(), buffer->element_count(), 0);
    return Slices<std::remove_pointer_t<decltype(buffer->typed_data())>>{buffer->typed_data(),
                                                                         length};
  }
};

template <class Real>
bool run(const Batch<Real>& batch, int64_t problems, Slices<const bool> live,
         Slices<const int32_t> parameters, ffi::ThreadPool& pool) {
  const auto job = std::make_shared<Job<Real>>(batch);
  for (int64_t problem = 0; problem < problems; ++problem) {
    if (!*live[problem]) continue;
    const int k = std::count(batch.mask[problem], batch.mask[problem] + batch.k, true);
    const int p = *parameters[problem];
    if (k == 0 || p < 1 || p > batch.p) {
      *batch.fault[problem] = kInvalidInput;
    } else {
      job->add(problem, k, p);
    }
  }
  const int64_t useful = job->seal();
  for (int64_t thread = 1; thread < useful && thread < pool.num_threads(); ++thread) {
    try {
      pool.Schedule([job] { job->help(); });
    } catch (const std::bad_alloc&) {
      break;  // the helpers so far are at work, and must be waited for
    }
  }
  return job->finish();
}

template <ffi::DataType Type>
ffi::Error handle(ffi::ThreadPool pool, ffi::Buffer<Type, 4> factors, ffi::Buffer<ffi::PRED> mask,
                  ffi::Buffer<ffi::S32> parameters, ffi::Buffer<Type> init, ffi::Buffer<Type> tol,
                  ffi::Buffer<ffi::S32> max_iter, ffi::Buffer<ffi::PRED> live,
                  ffi::ResultBuffer<Type> weights, ffi::ResultBuffer<Type> value,
                  ffi::ResultBuffer<Type> bound, ffi::ResultBuffer<Type> step,
                  ffi::ResultBuffer<ffi::S32> iterations, ffi::ResultBuffer<ffi::S32> fault,
                  ffi::ResultBuffer<Type> transform, ffi::ResultBuffer<Type> response, int32_t task,
                  bool trace, bool step_rule, bool squared) try {
  const int k = factors.dimensions()[1], r = factors.dimensions()[2], p = factors.dimensions()[3];
  const bool linearise = Task(task) == Task::kLinearise;
  Slicer slice{int64_t(live.element_count())};
  const Batch<ffi::NativeType<Type>> batch{Task(task),
                                           trace,
                                           step_rule,
                                           squared,
                                           k,
                                           r,
                                           p,
                                           slice.shared_or_each(factors, int64_t(k) * r * p),
                                           slice.shared_or_each(init, k),
                                           slice.shared_or_each(tol, 1),
                                           slice.shared_or_each(mask, k),
                                           slice.shared_or_each(max_iter, 1),
                                           slice.zeroed(weights, k),
                                           slice.zeroed(value, 1),
                                           slice.zeroed(bound, 1),
                                           slice.zeroed(step, 1),
                                           slice.zeroed(iterations, 1),
                                           slice.zeroed(fault, 1),
                                           slice.zeroed(transform, linearise ? p * p : 0),
                                           slice.zeroed(response, linearise ? k * k : 0)};
  const auto own_parameters = slice.shared_or_each(parameters, 1);
  if (!slice.consistent || task < 0 || Task(task) > Task::kLinearise) {
    return wrong_sizes();
  }
  if (!run(batch, slice.problems, slice.shared_or_each(live, 1), own_parameters, pool)) {
    throw std::bad_alloc();
  }
  return ffi::Error::Success();
} catch (const std::bad_alloc&) {
  return out_of_memory();
}

template <ffi::DataType Type>
XLA_FFI_Error* call(XLA_FFI_CallFrame* frame) {
  using Reals = ffi::Buffer<Type>;
  using Integers = ffi::Buffer<ffi::S32>;
  using Booleans = ffi::Buffer<ffi::PRED>;
  static auto* const handler = ffi::Ffi::Bind()
                                   .Ctx<ffi::ThreadPool>()
                                   .template Arg<ffi::Buffer<Type, 4>>()
                                   .template Arg<Booleans>()
                                   .template Arg<Integers>()
                                   .template Arg<Reals>()
                                   .template Arg<Reals>()
                                   .template Arg<Integers>()
                                   .template Arg<Booleans>()
                                   .template Ret<Reals>()
                                   .template Ret<Reals>()
                                   .template Ret<Reals>()
                                   .template Ret<Reals>()
                                   .template Ret<Integers>()
                                   .template Ret<Integers>()
                                   .template Ret<Reals>()
                                   .template Ret<Reals>()
                                   .template Attr<int32_t>("task")
                                   .template Attr<bool>("trace")
                                   .template Attr<bool>("step_rule")
                                   .template Attr<bool>("squared")
                                   .To(handle<Type>)
                                   .release();
  return handler->Call(frame);
}

template <ffi::DataType Type>
ffi::Error handle_systems(ffi::Buffer<Type> matrices, ffi::Buffer<Type> right,
                          ffi::ResultBuffer<Type> roots, ffi::ResultBuffer<Type> solved) {
  const auto shape = right.dimensions();
  const size_t length = right.element_count();
  if (shape.size() < 2 || solved->element_count() != length) return wrong_sizes();
  if (length == 0) return ffi::Error::Success();
  const int order = shape.back(), sides = shape[shape.size() - 2];
  const size_t entries = length / sides * order;
  const bool factorise = roots->element_count() > 0;
  if (matrices.element_count() != entries || (factorise && roots->element_count() != entries)) {
    return wrong_sizes();
  }
  std::copy_n(right.typed_data(), length, solved->typed_data());
  [[maybe_unused]] const FlushDenormals flush{};
  const Systems<ffi::NativeType<Type>> systems{int64_t(length / sides / order),
                                               order,
                                               sides,
                                               matrices.typed_data(),
                                               factorise ? roots->typed_data() : nullptr,
                                               solved->typed_data()};
  return solve(systems) ? ffi::Error::Success() : out_of_memory();
}

template <ffi::DataType Type>
XLA_FFI_Error* call_systems(XLA_FFI_CallFrame* frame) {
  using Reals = ffi::Buffer<Type>;
  static auto* const handler = ffi::Ffi::Bind()
                                   .Arg<Reals>()
                                   .template Arg<Reals>()
                                   .template Ret<Reals>()
                                   .template Ret<Reals>()
                                   .To(handle_systems<Type>)
                                   .release();
  return handler->Call(frame);
}

}  // namespace
}  // namespace jaxalloc

#pragma GCC visibility push(default)
extern "C" {
XLA_FFI_Error* jaxalloc_float32(XLA_FFI_CallFrame* frame) {
  return jaxalloc::call<xla::ffi::F32>(frame);
}
XLA_FFI_Error* jaxalloc_float64(XLA_FFI_CallFrame* frame) {
  return jaxalloc::call<xla::ffi::F64>(frame);
}
XLA_FFI_Error* jaxalloc_systems_float32(XLA_FFI_CallFrame* frame) {
  return jaxalloc::call_systems<xla::ffi::F32>(frame);
}
XLA_FFI_Error* jaxalloc_systems_float64(XLA_FFI_CallFrame* frame) {
  return jaxalloc::call_systems<xla::ffi::F64>(frame);
}
const char* jaxalloc_instruction_set() { return jaxalloc::instruction_set().data(); }
int jaxalloc_interface() { return jaxalloc::kInterface; }
}
#pragma GCC visibility pop
