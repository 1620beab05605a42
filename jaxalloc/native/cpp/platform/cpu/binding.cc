// The XLA FFI handlers on a CPU, one for each task.
#include <cstring>
#include <limits>

#include "platform/cpu/schedule.h"
#include "platform/frame.h"

namespace jaxalloc {

std::atomic<bool> interrupt_pending{false};

void heed_interrupts() {
  if (InterruptWatch::ends_current_call()) throw Interrupted{};
}

namespace {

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
  const Solve<Real> call = frame.solve();
  const int k = call.problems.candidates.k, scenarios = call.problems.scenarios;
  Buckets buckets(frame.count(), call.problems, [&](int64_t index) {
    constexpr Real kNaN = std::numeric_limits<Real>::quiet_NaN();
    std::fill_n(call.weights[index], k, kNaN);
    *call.value[index] = kNaN;
    *call.bound[index] = kNaN;
    *call.status[index] = kInvalidInput;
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
  call.transform = frame.required(p * p);
  call.slope = frame.required(p * p);
  call.pull_count = frame.argument_axis(1);
  call.pulls = frame.optional(call.pull_count * k);
  call.moves = frame.result(call.pull_count * k);
  run(chosen_tasks<Real>().respond, call, whole(frame, call.candidates), threads);
}

template <class Real>
void least_multipliers(Frame<Real> frame, Threads& threads) {
  LeastMultipliers<Real> call = {frame.problems()};
  const Information<Real>& candidates = call.problems.candidates;
  const int m = call.problems.constraints.m;
  if (!call.problems.init.data) throw Mismatch{};
  const int64_t dual_rows = int64_t{std::max(call.problems.scenarios, 1)} * candidates.p;
  call.dual_columns = frame.argument_axis(3);
  call.dual = frame.required(dual_rows * call.dual_columns);
  call.given = frame.required(m);
  call.least = frame.result(m);
  call.free = frame.template result<bool>(candidates.k);
  run(chosen_tasks<Real>().least_multipliers, call, whole(frame, candidates), threads);
}

template <class Real>
void exchange(Frame<Real> frame, Threads& threads) {
  RunRequest<Real> call = {frame.problems()};
  if (!call.problems.init.data) throw Mismatch{};
  const int k = call.problems.candidates.k;
  const auto whole_numbers = [&](int length) { return frame.template required<int32_t>(length); };
  call.runs = whole_numbers(1);
  call.lower = whole_numbers(k);
  call.upper = whole_numbers(k);
  call.key = whole_numbers(2);
  call.ceiling = frame.required(1);
  call.allowances = frame.optional(call.problems.constraints.m);
  call.starts = frame.template attribute<int32_t>("starts");
  call.counts = frame.template result<int32_t>(k);
  call.needed = frame.template result<int32_t>(1);
  run(chosen_tasks<Real>().exchange, call, whole(frame, call.problems.candidates), threads);
}

template <class Real>
void matrix_root(Frame<Real> frame, Threads& threads) {
  const int p = frame.argument_axis(1);
  const MatrixRoot<Real> call = {p, frame.required(int64_t{p} * p), frame.result(int64_t{p} * p)};
  run(chosen_tasks<Real>().matrix_root, call, {frame.count(), p, p}, threads);
}

// A task writes only the results that are not zero.
void clear(ffi::RemainingRets results) {
  for (size_t index = 0; index < results.size(); ++index) {
    auto result = results.get<ffi::AnyBuffer>(index);
    if (!result.has_value() || result.value()->size_bytes() == 0) continue;
    std::memset(result.value()->untyped_data(), 0, result.value()->size_bytes());
  }
}

template <void (*in_float)(Frame<float>, Threads&), void (*in_double)(Frame<double>, Threads&)>
ffi::Error dispatch(ffi::ThreadPool pool, ffi::RunId run, ffi::RemainingArgs arguments,
                    ffi::RemainingRets results, ffi::Dictionary attributes) {
  Threads threads(pool, run.run_id);
  clear(results);
  return with_frame(arguments, results, attributes, [&](auto frame) {
    if constexpr (std::is_same_v<decltype(frame), Frame<float>>) {
      in_float(frame, threads);
    } else {
      in_double(frame, threads);
    }
    return ffi::Error::Success();
  });
}

}  // namespace
}  // namespace jaxalloc

#define JAXALLOC_HANDLER(task)                                                              \
  XLA_FFI_DEFINE_HANDLER_SYMBOL(                                                            \
      jaxalloc_##task, (jaxalloc::dispatch<jaxalloc::task<float>, jaxalloc::task<double>>), \
      xla::ffi::Ffi::Bind()                                                                 \
          .Ctx<xla::ffi::ThreadPool>()                                                      \
          .Ctx<xla::ffi::RunId>()                                                           \
          .RemainingArgs()                                                                  \
          .RemainingRets()                                                                  \
          .Attrs())

#pragma GCC visibility push(default)
JAXALLOC_HANDLER(solve);
JAXALLOC_HANDLER(evaluate);
JAXALLOC_HANDLER(dependent_columns);
JAXALLOC_HANDLER(own_transform);
JAXALLOC_HANDLER(respond);
JAXALLOC_HANDLER(least_multipliers);
JAXALLOC_HANDLER(exchange);
JAXALLOC_HANDLER(matrix_root);
extern "C" const char* jaxalloc_instruction_set() { return jaxalloc::instruction_set().data(); }
extern "C" int jaxalloc_runs_on_spare() { return jaxalloc::runs_on_spare(); }
extern "C" const char* jaxalloc_sources() { return JAXALLOC_SOURCES; }
extern "C" void jaxalloc_on_interrupt_ask(jaxalloc::Question question) {
  jaxalloc::InterruptWatch::set_question(question);
}
extern "C" int jaxalloc_interface() { return jaxalloc::kInterface; }
#pragma GCC visibility pop
