# The CPU kernels. The tasks are compiled once for each instruction set and dtype, and schedule.h
# picks among them at run time.
add_ffi_library(kernels platform/cpu/binding.cc)
find_package(Threads REQUIRED)
target_link_libraries(kernels PRIVATE Threads::Threads)

# GCC then spends less time collecting its own garbage. The code that it writes is the same.
set(collect_less $<$<CXX_COMPILER_ID:GNU>:--param=ggc-min-heapsize=524288>)

function(add_workers instruction_set)
  foreach(real float double)
    set(worker worker_${instruction_set}_${real})
    add_library(${worker} OBJECT platform/cpu/tasks.cc)
    target_compile_definitions(${worker} PRIVATE JAXALLOC_ISA=${instruction_set} JAXALLOC_REAL=${real})
    target_compile_options(${worker} PRIVATE -fno-math-errno -ffp-contract=fast -Wall ${ARGN})
    target_compile_options(${worker} PRIVATE ${collect_less})
    target_link_libraries(kernels PRIVATE ${worker})
  endforeach()
  string(TOUPPER JAXALLOC_HAS_${instruction_set} flag)
  target_compile_definitions(kernels PRIVATE ${flag})
endfunction()

# The instruction sets beyond the baseline: this machine's widest, or for a release all of them.
include(CheckCXXSourceRuns)
include(CheckCXXSymbolExists)
check_cxx_symbol_exists(__x86_64__ "" is_x86_64)
set(wider "")
set(for_host ON)
if(JAXALLOC_KERNELS STREQUAL "all" OR CMAKE_CROSSCOMPILING)
  set(for_host OFF)
endif()
if(is_x86_64 AND NOT for_host)
  set(wider avx2 avx512 avx512_narrow)
elseif(is_x86_64)
  foreach(instruction_set avx2 avx512)
    check_cxx_source_runs(
      "#include \"${CMAKE_CURRENT_LIST_DIR}/processor.h\"
       int main() { return !jaxalloc::processor_has_${instruction_set}(); }"
      host_has_${instruction_set})
    if(host_has_${instruction_set})
      set(wider ${instruction_set})
    endif()
  endforeach()
endif()

# Where this machine has a wider set, the baseline is only a spare, in case the wheel is taken to a
# lesser processor. It then gets little of the optimiser's time.
set(baseline_options "")
if(wider AND for_host)
  set(baseline_options -O1 $<$<CXX_COMPILER_ID:GNU>:-fno-inline-functions-called-once>)
  target_compile_definitions(kernels PRIVATE JAXALLOC_SPARE_BASELINE)
endif()
set(avx2_options -mavx2 -mfma)
set(avx512_options -mavx512vl -mavx512dq -mfma -mprefer-vector-width=512)
set(avx512_narrow_options ${avx512_options} -DJAXALLOC_NARROW)

# The baseline is linked first: of an inline function that several sets hold, its copy is kept.
foreach(instruction_set baseline ${wider})
  add_workers(${instruction_set} ${${instruction_set}_options})
endforeach()
