set(CMAKE_CXX_STANDARD 17)
set(CMAKE_CXX_STANDARD_REQUIRED ON)
set(CMAKE_CXX_VISIBILITY_PRESET hidden)
set(CMAKE_POSITION_INDEPENDENT_CODE ON)

# XLA's headers are copied, because pip puts jaxlib in another temporary folder for each build.
find_package(Python REQUIRED COMPONENTS Interpreter)
execute_process(
  COMMAND "${Python_EXECUTABLE}" -c
          "import importlib.util as u; print(u.find_spec('jaxlib').submodule_search_locations[0])"
  OUTPUT_VARIABLE jaxlib OUTPUT_STRIP_TRAILING_WHITESPACE COMMAND_ERROR_IS_FATAL ANY)
file(TO_CMAKE_PATH "${jaxlib}" jaxlib)
execute_process(
  COMMAND "${Python_EXECUTABLE}" -c "import importlib.metadata as m; print(m.version('jaxlib'))"
  OUTPUT_VARIABLE jaxlib_version OUTPUT_STRIP_TRAILING_WHITESPACE COMMAND_ERROR_IS_FATAL ANY)
foreach(header api.h c_api.h ffi.h)
  configure_file("${jaxlib}/include/xla/ffi/api/${header}" include/xla/ffi/api/${header} COPYONLY)
endforeach()

# A digest of the sources is on every command line. So a change is compiled even if the file's date
# is an old one, and a test can tell that the installed kernels are out of date.
file(GLOB_RECURSE sources CONFIGURE_DEPENDS *.h *.cc *.cu)
set_property(DIRECTORY APPEND PROPERTY CMAKE_CONFIGURE_DEPENDS ${sources})
set(digests "")
foreach(source ${sources})
  file(SHA256 "${source}" digest)
  string(APPEND digests ${digest})
endforeach()
string(SHA256 digest ${digests})
add_compile_definitions(JAXALLOC_SOURCES="${digest}")

include_directories("${CMAKE_CURRENT_SOURCE_DIR}")

function(add_ffi_library name binding)
  if(APPLE)
    add_library(${name} SHARED ${binding})  # a MODULE would be a bundle, which Zig cannot link
  else()
    add_library(${name} MODULE ${binding})
  endif()
  target_include_directories(${name} SYSTEM PRIVATE "${CMAKE_CURRENT_BINARY_DIR}/include")
  set_target_properties(${name} PROPERTIES OUTPUT_NAME jaxalloc_${name} PREFIX lib SUFFIX .so)
  install(TARGETS ${name} LIBRARY DESTINATION jaxalloc/native)
endfunction()

include(platform/cpu/kernels.cmake)
if(JAXALLOC_CUDA)
  include(platform/grid/kernels.cmake)
endif()
