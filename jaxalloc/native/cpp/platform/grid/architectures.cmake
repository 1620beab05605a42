# The GPUs to build for when CUDAARCHS names none: this machine's, or else a T4, an A100 and an H100.
# A plain number gives machine code and PTX, from which a newer GPU's driver makes its own.
function(default_architectures result)
  execute_process(COMMAND nvidia-smi --query-gpu=compute_cap --format=csv,noheader
                  RESULT_VARIABLE failed OUTPUT_VARIABLE listed ERROR_QUIET)
  string(REGEX MATCHALL "[0-9]+\\.[0-9]" own "${listed}")
  string(REPLACE "." "" own "${own}")
  list(REMOVE_DUPLICATES own)
  # nvcc may be older than the GPU, and not know it.
  execute_process(COMMAND "${CMAKE_CUDA_COMPILER}" --list-gpu-code OUTPUT_VARIABLE known)
  set(chosen "")
  list(FILTER own INCLUDE REGEX "^([7-9].|...)$")
  if(failed STREQUAL "0" AND listed MATCHES "[0-9]\\.[0-9]" AND NOT own)
    message(FATAL_ERROR "The CUDA kernel needs a GPU of architecture 7.0 or later, such as a V100 or "
                        "a T4. Leave out JAXALLOC_CUDA: jaxalloc runs on this GPU without it")
  endif()
  foreach(architecture ${own})
    if(failed STREQUAL "0" AND known MATCHES "sm_${architecture}(\r|\n|$)")
      list(APPEND chosen ${architecture})
    endif()
  endforeach()
  if(NOT chosen OR NOT chosen STREQUAL own)
    list(APPEND chosen 75 80 90)
    list(REMOVE_DUPLICATES chosen)
  endif()
  set(${result} ${chosen} PARENT_SCOPE)
endfunction()
