# Whether to build the kernels at all is decided in build_support/. Here any failure is an error.
cmake_minimum_required(VERSION 3.20)
set(CMAKE_LINK_DEPENDS_USE_LINKER OFF)  # Zig's linker cannot list what it read
project(jaxalloc LANGUAGES CXX)

# In a folder of their own, the object files outlast the CMake cache, which each install clears.
add_subdirectory(jaxalloc/native/cpp kernels)
