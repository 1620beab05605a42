// The XLA FFI handlers, one for each task. native/tasks.py lists their arguments in the same order.
#include <limits>

#include "schedule.h"

namespace jaxalloc {
namespace {

namespace ffi = xla::ffi;

constexpr int kInterface = 4;  // equal to _INTERFACE in library.py

struct Mismatch {};  // the buffers are not those that tasks.py passes

// Reads a call's arguments and results in turn, and checks each against the batch's size.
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

  // Filled with zeros.
  template <class T = Real>
  Slices<T> result(int64_t length) {
    const ffi::AnyBuffer buffer = next_result();
    ++written_;
    if (buffer.size_bytes() != count() * length * sizeof(T)) throw Mismatch{};
    T* const data = static_cast<T*>(buffer.untyped_data());
    std::fill_n(data, count() * length, T{});
    return {data, length};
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
    const Goal goal = Goal(attribute<int32_t>("goal"));
    Problems<Real> read = {candidates,
                           prior,
                           parameters,
                           goal,
                           attribute<bool>("determinant"),
                           s,
                           optional(int64_t{copies} * p * s),
                           optional(k),
                           optional(k),
                           optional(k),
                           required(1),
                           required<int32_t>(1)};
    const int m = argument_axis(1);
    read.constraints = {m, optional(int64_t{m} * k), optional(m), optional(m), optional<bool>(m)};
    read.scenarios = scenarios, read.probabilities = optional(scenarios);
    read.logarithmic = attribute<bool>("logarithmic");
    const bool targeted = goal == Goal::kColumns || goal == Goal::kMatrix;
    if (!candidates.factors.data || (prior.k > 0 && prior.p != p)) throw Mismatch{};
    if (targeted != (read.target.data != nullptr)) throw Mismatch{};
    return read;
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

// Runs a task that takes its problems one by one.
template <class Call>
void run(void (*task)(const Call&, Bucket&, Team&), const Call& call, Buckets buckets,
         Threads& threads) {
  threads.run(buckets.list, [&](Bucket& bucket) { task(call, bucket, threads); });
}

template <class Real>
Buckets whole(const Frame<Real>& frame, const Information<Real>& stored) {
  return {frame.count(), stored.k, stored.p};
}

template <class Real>
void solve(Frame<Real> frame, Threads& threads) {
  Solve<Real> call = {frame.problems(), frame.template attribute<bool>("multiplicative"),
                      frame.template attribute<bool>("step_rule")};
  const int k = call.problems.candidates.k;
  call.weights = frame.result(k), call.value = frame.result(1), call.bound = frame.result(1);
  call.iterations = frame.template result<int32_t>(1);
  call.status = frame.template result<int32_t>(1);
  call.dual_columns = frame.result_axis(2);
  const int scenarios = call.problems.scenarios;
  call.dual = frame.result(frame.result_axis(1) * int64_t{call.dual_columns});
  call.multipliers = frame.result(call.problems.constraints.m);
  call.faults = frame.template result<int32_t>(scenarios);
  call.as_score = frame.template attribute<bool>("as_score");
  Buckets buckets(frame.count(), call.problems, [&](int64_t index) {
    constexpr Real kNaN = std::numeric_limits<Real>::quiet_NaN();
    std::fill_n(call.weights[index], k, kNaN);
    *call.value[index] = *call.bound[index] = kNaN, *call.status[index] = kInvalidInput;
  });
  for (Bucket& bucket : buckets.list) bucket.scenarios = scenarios;
  threads.run(buckets.list, [&](Bucket& bucket) {
    const bool few = bucket.count * sizeof(Real) <= kNarrowBytes && scenarios == 0;
    chosen_tasks<Real>(few).solve(call, bucket, threads);
  });
}

template <class Real>
void evaluate(Frame<Real> frame, Threads& threads) {
  const Problems<Real> problems = frame.problems();
  if (!problems.init.data) throw Mismatch{};
  const Evaluate<Real> call = {problems, frame.result(1), frame.result(problems.candidates.k),
                               frame.result(1)};
  run(chosen_tasks<Real>().evaluate, call, whole(frame, problems.candidates), threads);
}

template <class Real>
void dependent_columns(Frame<Real> frame, Threads& threads) {
  const Problems<Real> problems = frame.problems();
  const DependentColumns<Real> call = {problems,
                                       frame.template result<bool>(problems.candidates.p)};
  run(chosen_tasks<Real>().dependent_columns, call, whole(frame, problems.candidates), threads);
}

template <class Real>
void own_transform(Frame<Real> frame, Threads& threads) {
  const Problems<Real> problems = frame.problems();
  if (!problems.init.data) throw Mismatch{};
  const int64_t p = problems.candidates.p;
  const int s = frame.argument_axis(2);
  const OwnTransform<Real> call = {problems, frame.optional(p * s), s, frame.result(p * p)};
  run(chosen_tasks<Real>().own_transform, call, whole(frame, problems.candidates), threads);
}

template <class Real>
void respond(Frame<Real> frame, Threads& threads) {
  Respond<Real> call = {frame.information(false), frame.template attribute<bool>("determinant")};
  const int64_t k = call.candidates.k, p = call.candidates.p;
  call.transform = frame.required(p * p), call.slope = frame.required(p * p);
  call.pull_count = frame.argument_axis(1);
  call.pulls = frame.optional(call.pull_count * k), call.moves = frame.result(call.pull_count * k);
  run(chosen_tasks<Real>().respond, call, whole(frame, call.candidates), threads);
}

template <class Real>
void exchange(Frame<Real> frame, Threads& threads) {
  Exchange<Real> call = {frame.problems()};
  if (!call.problems.init.data) throw Mismatch{};
  const int k = call.problems.candidates.k;
  const auto whole_numbers = [&](int length) { return frame.template required<int32_t>(length); };
  call.runs = whole_numbers(1), call.lower = whole_numbers(k), call.upper = whole_numbers(k);
  call.key = whole_numbers(2), call.ceiling = frame.required(1);
  call.starts = frame.template attribute<int32_t>("starts");
  call.counts = frame.template result<int32_t>(k), call.needed = frame.template result<int32_t>(1);
  run(chosen_tasks<Real>().exchange, call, whole(frame, call.problems.candidates), threads);
}

template <class Real>
void matrix_root(Frame<Real> frame, Threads& threads) {
  const int p = frame.argument_axis(1);
  const MatrixRoot<Real> call = {p, frame.required(int64_t{p} * p), frame.result(int64_t{p} * p)};
  run(chosen_tasks<Real>().matrix_root, call, {frame.count(), p, p}, threads);
}

// The first argument's dtype is that of all the real ones.
template <void (*in_float)(Frame<float>, Threads&), void (*in_double)(Frame<double>, Threads&)>
ffi::Error dispatch(ffi::ThreadPool pool, ffi::RemainingArgs arguments, ffi::RemainingRets results,
                    ffi::Dictionary attributes) try {
  Threads threads(pool);
  const auto first = arguments.get<ffi::AnyBuffer>(0);
  const ffi::DataType type = first.has_value() ? first->element_type() : ffi::DataType::INVALID;
  if (type != ffi::F32 && type != ffi::F64) throw Mismatch{};
  type == ffi::F32 ? in_float({arguments, results, attributes}, threads)
                   : in_double({arguments, results, attributes}, threads);
  return ffi::Error::Success();
} catch (const Mismatch&) {
  return ffi::Error::InvalidArgument("jaxalloc: the kernel's arguments disagree in size or type");
} catch (const std::bad_alloc&) {
  return {ffi::ErrorCode::kResourceExhausted, "jaxalloc: out of memory; use a smaller problem"};
}

}  // namespace
}  // namespace jaxalloc

#define JAXALLOC_HANDLER(task)                                                              \
  XLA_FFI_DEFINE_HANDLER_SYMBOL(                                                            \
      jaxalloc_##task, (jaxalloc::dispatch<jaxalloc::task<float>, jaxalloc::task<double>>), \
      xla::ffi::Ffi::Bind().Ctx<xla::ffi::ThreadPool>().RemainingArgs().RemainingRets().Attrs())

#pragma GCC visibility push(default)
JAXALLOC_HANDLER(solve);
JAXALLOC_HANDLER(evaluate);
JAXALLOC_HANDLER(dependent_columns);
JAXALLOC_HANDLER(own_transform);
JAXALLOC_HANDLER(respond);
JAXALLOC_HANDLER(exchange);
JAXALLOC_HANDLER(matrix_root);
extern "C" const char* jaxalloc_instruction_set() { return jaxalloc::instruction_set().data(); }
extern "C" int jaxalloc_interface() { return jaxalloc::kInterface; }
#pragma GCC visibility pop
