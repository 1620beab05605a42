// A call from XLA, read in the order in which native/tasks.py lists its arguments.
#pragma once

#include <algorithm>
#include <new>

#include "platform/problem.h"
#include "xla/ffi/api/ffi.h"

namespace jaxalloc {
namespace {

namespace ffi = xla::ffi;

constexpr int kInterface = 9;  // equal to _INTERFACE in library.py

struct Mismatch {};  // the buffers are not those that tasks.py passes

// Reads a call's arguments and results in turn, and checks each against the batch's size.
// It touches no buffer's contents, which may lie on a GPU.
template <class Real>
class Frame {
 public:
  Frame(ffi::RemainingArgs arguments, ffi::RemainingRets results, ffi::Dictionary attributes)
      : arguments_(arguments), results_(results), attributes_(attributes) {}

  // The number of problems.
  int64_t count() const { return extent(*checked(results_.get<ffi::AnyBuffer>(0)), 0); }

  template <class T>
  T attribute(const char* name) const {
    return checked(attributes_.get<T>(name));
  }

  // An axis of the next argument, or of the next result.
  int argument_axis(size_t axis) const { return extent(next_argument(), axis); }
  int result_axis(size_t axis) const { return extent(next_result(), axis); }

  // An empty buffer stands for an argument that was not given.
  template <class T = Real>
  Slices<const T> optional(int64_t length) {
    const ffi::AnyBuffer buffer = next_argument();
    ++read_;
    if (buffer.element_count() == 0) return {nullptr, 0};
    const bool shared = buffer.size_bytes() == length * sizeof(T);
    if (!shared && buffer.size_bytes() != count() * length * sizeof(T)) throw Mismatch{};
    return {static_cast<const T*>(buffer.untyped_data()), shared ? 0 : length};
  }

  template <class T = Real>
  Slices<const T> required(int64_t length) {
    const Slices<const T> slices = optional<T>(length);
    if (!slices.data) throw Mismatch{};
    return slices;
  }

  template <class T = Real>
  Slices<T> result(int64_t length) {
    return {whole_result<T>(count() * length), length};
  }

  // A result that is not divided among the problems.
  template <class T>
  T* whole_result(int64_t length) {
    const ffi::AnyBuffer buffer = next_result();
    ++written_;
    if (buffer.size_bytes() != length * sizeof(T)) throw Mismatch{};
    return static_cast<T*>(buffer.untyped_data());
  }

  Information<Real> information(bool squared, int copies = 1) {
    const int k = argument_axis(1) / copies, r = argument_axis(2), p = argument_axis(3);
    return {optional(int64_t{copies} * k * r * p), optional<bool>(k), k, r, p, squared};
  }

  Problems<Real> problems() {
    const int scenarios = attribute<int32_t>("scenarios"), copies = std::max(scenarios, 1);
    const Information<Real> candidates = information(attribute<bool>("squared"), copies);
    const Information<Real> prior = information(attribute<bool>("squared_prior"), copies);
    const Slices<const int32_t> parameters = optional<int32_t>(copies);
    const int k = candidates.k, p = candidates.p, s = argument_axis(2);
    const Aim aim = {TargetKind(attribute<int32_t>("kind")), Family(attribute<int32_t>("family")),
                     attribute<int32_t>("columns"), copies};
    Problems<Real> read = {candidates,
                           prior,
                           parameters,
                           aim,
                           s,
                           optional(int64_t{copies} * p * s),
                           optional(k),
                           optional(k),
                           optional(k),
                           required(1),
                           required<int32_t>(1)};
    const int m = argument_axis(1);
    read.constraints = {m, optional(int64_t{m} * k), optional(m), optional(m), optional<bool>(m)};
    read.scenarios = scenarios;
    read.rivals = attribute<int32_t>("rivals");
    read.was_float = attribute<bool>("was_float");
    read.rule = Rule(attribute<int32_t>("rule"));
    read.probabilities = optional(read.rivals);
    read.references = optional(scenarios);
    read.doubts = optional(copies - read.rivals);
    read.aims = optional<Aim>(argument_axis(0)).data;
    if (!candidates.factors.data || (prior.k > 0 && prior.p != p)) throw Mismatch{};
    if (aim.columns > s || read.rivals > copies) throw Mismatch{};
    return read;
  }

  Solve<Real> solve() {
    Solve<Real> call = {problems(), attribute<bool>("multiplicative"),
                        attribute<bool>("step_rule")};
    const int k = call.problems.candidates.k;
    call.weights = result(k);
    call.value = result(1);
    call.bound = result(1);
    call.iterations = result<int32_t>(1);
    call.status = result<int32_t>(1);
    call.dual_columns = result_axis(2);
    call.dual = result(result_axis(1) * int64_t{call.dual_columns});
    call.multipliers = result(call.problems.constraints.m);
    const int described = result_axis(1);
    call.emphasis = result(described);
    call.scores = result(described);
    call.most_rows = result_axis(2);
    call.row_emphasis = result(result_axis(1) * int64_t{call.most_rows});
    call.faults = result<int32_t>(call.problems.scenarios);
    call.as_score = attribute<bool>("as_score");
    return call;
  }

 private:
  template <class T>
  static T checked(ffi::ErrorOr<T> found) {
    if (!found.has_value()) throw Mismatch{};
    return found.value();
  }
  static int64_t extent(const ffi::AnyBuffer& buffer, size_t axis) {
    if (axis >= buffer.dimensions().size()) throw Mismatch{};
    return buffer.dimensions()[axis];
  }
  ffi::AnyBuffer next_argument() const { return checked(arguments_.get<ffi::AnyBuffer>(read_)); }
  ffi::AnyBuffer next_result() const { return *checked(results_.get<ffi::AnyBuffer>(written_)); }

  const ffi::RemainingArgs arguments_;
  const ffi::RemainingRets results_;
  const ffi::Dictionary attributes_;
  size_t read_ = 0, written_ = 0;
};

// Calls task(frame) in the first argument's dtype, which is that of all the real ones.
template <class Task>
ffi::Error with_frame(ffi::RemainingArgs arguments, ffi::RemainingRets results,
                      ffi::Dictionary attributes, Task task) try {
  const auto first = arguments.get<ffi::AnyBuffer>(0);
  const ffi::DataType type = first.has_value() ? first->element_type() : ffi::DataType::INVALID;
  if (type != ffi::F32 && type != ffi::F64) throw Mismatch{};
  return type == ffi::F32 ? task(Frame<float>(arguments, results, attributes))
                          : task(Frame<double>(arguments, results, attributes));
} catch (const Mismatch&) {
  return ffi::Error::InvalidArgument("jaxalloc: the kernel's arguments disagree in size or type");
} catch (const Interrupted&) {
  return {ffi::ErrorCode::kCancelled, "jaxalloc: interrupted by Ctrl-C"};
} catch (const std::bad_alloc&) {
  return {ffi::ErrorCode::kResourceExhausted, "jaxalloc: out of memory; use a smaller problem"};
}

}  // namespace
}  // namespace jaxalloc
