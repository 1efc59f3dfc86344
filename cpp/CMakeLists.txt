find_package(Threads REQUIRED)

add_library(pdfsym STATIC
  pdfsym/background.cpp
  pdfsym/bin_counts.cpp
  pdfsym/borders.cpp
  pdfsym/cutouts.cpp
  pdfsym/defects/blobs.cpp
  pdfsym/defects/grain.cpp
  pdfsym/defects/lines.cpp
  pdfsym/defects/marks.cpp
  pdfsym/defects/sharp.cpp
  pdfsym/defects/window.cpp
  pdfsym/denoise.cpp
  pdfsym/draw.cpp
  pdfsym/extension.cpp
  pdfsym/fftw.cpp
  pdfsym/filter.cpp
  pdfsym/fourier_plan.cpp
  pdfsym/frame.cpp
  pdfsym/grid.cpp
  pdfsym/image_transform.cpp
  pdfsym/isa.cpp
  pdfsym/maps.cpp
  pdfsym/measure.cpp
  pdfsym/mesh.cpp
  pdfsym/overflow.cpp
  pdfsym/pair_counts.cpp
  pdfsym/psf_moments.cpp
  pdfsym/column_transform.cpp
  pdfsym/resample.cpp
  pdfsym/scene/basins.cpp
  pdfsym/scene/cell.cpp
  pdfsym/scene/cell_band.cpp
  pdfsym/scene/cell_images.cpp
  pdfsym/scene/cell_plane.cpp
  pdfsym/scene/clearance.cpp
  pdfsym/scene/copy_noise.cpp
  pdfsym/scene/noise_terms.cpp
  pdfsym/scene/parts.cpp
  pdfsym/scene/scene.cpp
  pdfsym/scene/summits.cpp
  pdfsym/score.cpp
  pdfsym/sky/cell_pairs.cpp
  pdfsym/sky/cell_tree.cpp
  pdfsym/sky/index.cpp
  pdfsym/sky/pairs.cpp
  pdfsym/sky/sensitivity.cpp
  pdfsym/sky/tallies.cpp
  pdfsym/spectrum.cpp)
target_include_directories(pdfsym PUBLIC .)
# Most of a file's compile time goes on the standard library's templates, so the files share it.
set_target_properties(pdfsym PROPERTIES UNITY_BUILD ON UNITY_BUILD_BATCH_SIZE 0)
# No complex number here is infinite, so their products need no test for that.
if(CMAKE_CXX_COMPILER_ID STREQUAL "GNU")
  target_compile_options(pdfsym PRIVATE -fcx-limited-range)
endif()
target_link_libraries(pdfsym PUBLIC Threads::Threads ${CMAKE_DL_LIBS})

# The kernels are compiled once for each instruction set, into a namespace of that name.
set(fused_kernels cell_transforms cells couplings draw filters fourier moments passes points psi
  spectrum)
set(exact_kernels bins frames lines pairs ridges table trees)
foreach(group fused_kernels exact_kernels)
  list(TRANSFORM ${group} REPLACE "(.+)" "kernels/\\1.cpp")
endforeach()
set_source_files_properties(${fused_kernels} PROPERTIES COMPILE_OPTIONS -ffp-contract=fast)
function(add_kernels isa vector_bytes)
  if(only AND NOT only STREQUAL isa)
    return()
  endif()
  set_property(SOURCE pdfsym/isa.cpp APPEND PROPERTY COMPILE_DEFINITIONS PDFSYM_HAS_${isa})
  add_library(kernels_${isa} OBJECT ${fused_kernels} ${exact_kernels})
  target_include_directories(kernels_${isa} PRIVATE .)
  target_compile_definitions(kernels_${isa} PRIVATE PDFSYM_ISA=${isa} PDFSYM_BYTES=${vector_bytes})
  # No vector crosses a file's boundary, so how they are passed does not matter.
  target_compile_options(kernels_${isa} PRIVATE -Wno-psabi ${ARGN})
  target_sources(pdfsym PRIVATE $<TARGET_OBJECTS:kernels_${isa}>)
endfunction()

if(CMAKE_SYSTEM_PROCESSOR MATCHES "x86_64|AMD64" AND NOT CMAKE_OSX_ARCHITECTURES MATCHES "arm64")
  if(NOT PDFSYM_ALL_KERNELS AND EXISTS /proc/cpuinfo)
    file(STRINGS /proc/cpuinfo flags REGEX "^flags" LIMIT_COUNT 1)
    if(flags MATCHES "avx512vl")
      set(only avx512)
    elseif(flags MATCHES "avx2")
      set(only avx2)
    endif()
  endif()
  add_kernels(avx2 32 -mavx2 -mfma)
  add_kernels(avx512 64 -mfma -mavx512f -mavx512dq -mavx512bw -mavx512vl)
endif()
add_kernels(baseline 16)

if(SKBUILD)
  set(PYBIND11_FINDPYTHON ON)
  find_package(pybind11 CONFIG REQUIRED)
  pybind11_add_module(_core NO_EXTRAS
    bindings/counts.cpp
    bindings/defects.cpp
    bindings/draw.cpp
    bindings/frame.cpp
    bindings/interrupt.cpp
    bindings/measure.cpp
    bindings/module.cpp
    bindings/scene.cpp
    bindings/score.cpp
    bindings/sky.cpp)
  # Compiling pybind11's templates takes most of each file's time, so the files share that work.
  set_target_properties(_core PROPERTIES UNITY_BUILD ON UNITY_BUILD_BATCH_SIZE 0)
  target_compile_options(_core PRIVATE -O1) # they hold no inner loop
  target_link_libraries(_core PRIVATE pdfsym)
  install(TARGETS _core DESTINATION pdfsym)
endif()
