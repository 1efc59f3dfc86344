cmake_minimum_required(VERSION 3.18...4.0)
project(pdfsym LANGUAGES CXX)

option(PDFSYM_SYSTEM_FFTW "Link the system's FFTW if there is one" ON)
option(PDFSYM_WERROR "Treat compiler warnings as errors" OFF)
option(PDFSYM_BENCH "Build the microbenchmarks, which need Google Benchmark" OFF)
option(PDFSYM_EXERCISE "Build the program that sanitisers and emulators run" OFF)

set(CMAKE_CXX_STANDARD 17)
set(CMAKE_CXX_STANDARD_REQUIRED ON)
set(CMAKE_CXX_EXTENSIONS OFF)
set(CMAKE_CXX_VISIBILITY_PRESET hidden)
set(CMAKE_POSITION_INDEPENDENT_CODE ON)
if(NOT CMAKE_BUILD_TYPE)
  set(CMAKE_BUILD_TYPE Release)
endif()

# Bin counts must round G - g*B as NumPy does, so multiply-adds fuse only where a file asks.
add_compile_options(-Wall -Wextra -Wshadow -fno-math-errno -fno-trapping-math -ffp-contract=off)
if(PDFSYM_WERROR)
  add_compile_options(-Werror)
endif()

add_subdirectory(cpp)

if(PDFSYM_BENCH)
  find_package(benchmark REQUIRED)
  add_executable(kernels bench/kernels.cpp)
  target_link_libraries(kernels PRIVATE pdfsym benchmark::benchmark)
endif()
if(PDFSYM_EXERCISE)
  add_executable(exercise tests/cpp/exercise.cpp)
  target_link_libraries(exercise PRIVATE pdfsym)
endif()
