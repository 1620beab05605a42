cmake_minimum_required(VERSION 3.20)
project(jaxalloc LANGUAGES NONE)

# Without a usable compiler the package still installs, and runs its jax.numpy form.
include(CheckLanguage)
check_language(CXX)
if(NOT CMAKE_CXX_COMPILER)
  message(WARNING "No C++ compiler: jaxalloc will be installed without its native kernels")
  return()
endif()
enable_language(CXX)
if(MSVC OR NOT CMAKE_CXX_COMPILER_ID MATCHES "GNU|Clang")
  message(WARNING "The native kernels need the vector types of GCC or Clang, and are left out")
  return()
endif()

find_package(Python REQUIRED COMPONENTS Interpreter)
execute_process(
  COMMAND "${Python_EXECUTABLE}" -c
          "import importlib.util as u; print(u.find_spec('jaxlib').submodule_search_locations[0])"
  OUTPUT_VARIABLE jaxlib OUTPUT_STRIP_TRAILING_WHITESPACE COMMAND_ERROR_IS_FATAL ANY)
if(NOT EXISTS "${jaxlib}/include/xla/ffi/api/ffi.h")
  message(WARNING "This jaxlib has no FFI headers, so the native kernels are left out")
  return()
endif()

set(CMAKE_CXX_STANDARD 17)
set(CMAKE_CXX_STANDARD_REQUIRED ON)
set(CMAKE_CXX_VISIBILITY_PRESET hidden)
set(CMAKE_POSITION_INDEPENDENT_CODE ON)
set(sources "${CMAKE_CURRENT_SOURCE_DIR}/jaxalloc/native/cpp")

add_library(kernels MODULE "${sources}/binding.cc")
target_include_directories(kernels SYSTEM PRIVATE "${jaxlib}/include")
set_target_properties(kernels PROPERTIES OUTPUT_NAME jaxalloc_kernels PREFIX lib SUFFIX .so)

# The tasks are compiled once for each instruction set and dtype; binding.cc picks at run time.
function(add_workers instruction_set)
  foreach(real float double)
    set(worker worker_${instruction_set}_${real})
    add_library(${worker} OBJECT "${sources}/tasks.cc")
    target_compile_definitions(${worker} PRIVATE JAXALLOC_ISA=${instruction_set} JAXALLOC_REAL=${real})
    target_compile_options(${worker} PRIVATE -fno-math-errno -ffp-contract=fast -Wall ${ARGN})
    target_link_libraries(kernels PRIVATE ${worker})
  endforeach()
endfunction()

add_workers(baseline)
include(CheckCXXSymbolExists)
check_cxx_symbol_exists(__x86_64__ "" is_x86_64)
if(is_x86_64)
  set(avx512 -mavx512vl -mavx512dq -mfma -mprefer-vector-width=512)
  add_workers(avx2 -mavx2 -mfma)
  add_workers(avx512 ${avx512})
  add_workers(avx512_narrow ${avx512} -DJAXALLOC_NARROW)
endif()

install(TARGETS kernels LIBRARY DESTINATION jaxalloc/native)
