// What the binding calls: each task, for each instruction set and dtype.
#pragma once

#include "platform/problem.h"

namespace jaxalloc {

// The threads that may help with one large problem.
class Team {
 public:
  // Calls part(context, 0), ..., part(context, count - 1), in any order, and waits for them.
  virtual void share(int64_t count, void (*part)(void*, int64_t), void* context) = 0;

 protected:
  ~Team() = default;
};

// Whether Ctrl-C was pressed during a call that is running now. See interrupt.h.
extern std::atomic<bool> interrupt_pending;
// Throws Interrupted if that is to end this thread's call.
void heed_interrupts();

// Each goes on until its bucket has nothing left. They throw std::bad_alloc if memory runs out.
template <class Real>
struct Tasks {
  void (*solve)(const Solve<Real>&, Bucket&, Team&);
  void (*evaluate)(const Evaluate<Real>&, Bucket&, Team&);
  void (*dependent_columns)(const DependentColumns<Real>&, Bucket&, Team&);
  void (*own_transform)(const OwnTransform<Real>&, Bucket&, Team&);
  void (*respond)(const Respond<Real>&, Bucket&, Team&);
  void (*least_multipliers)(const LeastMultipliers<Real>&, Bucket&, Team&);
  void (*exchange)(const RunRequest<Real>&, Bucket&, Team&);
  void (*matrix_root)(const MatrixRoot<Real>&, Bucket&, Team&);
};

constexpr int kNarrowBytes = 16;

// tasks.cc is compiled for some of these: see kernels.cmake. The argument only selects the dtype.
#define JAXALLOC_DECLARE(isa)  \
  namespace isa {              \
  Tasks<float> tasks(float);   \
  Tasks<double> tasks(double); \
  }
JAXALLOC_DECLARE(baseline)
JAXALLOC_DECLARE(avx2)
JAXALLOC_DECLARE(avx512)
JAXALLOC_DECLARE(avx512_narrow)  // only `solve`, for a bucket that fits in kNarrowBytes
#undef JAXALLOC_DECLARE

}  // namespace jaxalloc
