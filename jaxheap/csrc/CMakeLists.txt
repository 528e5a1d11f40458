cmake_minimum_required(VERSION 3.18)
project(jaxheap LANGUAGES CXX)

set(CMAKE_CXX_STANDARD 17)
set(CMAKE_CXX_STANDARD_REQUIRED ON)
set(CMAKE_CXX_VISIBILITY_PRESET hidden)
set(CMAKE_VISIBILITY_INLINES_HIDDEN ON)
set(CMAKE_POSITION_INDEPENDENT_CODE ON)
find_package(Threads REQUIRED)
include_directories(.)

# Every fused multiply-add is written out, so that all code paths round alike.
add_compile_options(-Wall -Wextra -Wno-psabi -ffp-contract=off -fno-math-errno)
# The loops are vectorised and unrolled by hand; -O3 only makes the build slower.
set(CMAKE_CXX_FLAGS_RELEASE "-O2 -DNDEBUG")

# kernels.cc is compiled once for each instruction set, into a namespace of that name.
set(kernel_objects "")
function(add_kernels isa vector_bytes)
  add_library(${isa} OBJECT kernels.cc)
  target_compile_definitions(${isa} PRIVATE JAXHEAP_ISA=${isa} JAXHEAP_VECTOR_BYTES=${vector_bytes})
  target_compile_options(${isa} PRIVATE ${ARGN})
  set(kernel_objects ${kernel_objects} $<TARGET_OBJECTS:${isa}> PARENT_SCOPE)
endfunction()

# The baseline comes first: of the standard library's inline functions, the linker keeps the first
# copy that it meets, and that copy must run on every CPU.
add_kernels(baseline 16)
include(CheckCXXSymbolExists)
check_cxx_symbol_exists(__x86_64__ "" JAXHEAP_X86)
if(JAXHEAP_X86)
  # By default GCC copies a struct of vectors in 16-byte pieces, which stalls the next whole load.
  include(CheckCXXCompilerFlag)
  check_cxx_compiler_flag(-mmove-max=256 JAXHEAP_WIDE_MOVES)
  if(JAXHEAP_WIDE_MOVES)
    set(moves_256 -mmove-max=256 -mstore-max=256)
    set(moves_512 -mmove-max=512 -mstore-max=512)
  endif()
  add_kernels(avx2 32 -mavx2 -mfma ${moves_256})
  add_kernels(avx512 64 -mavx512f -mavx512dq -mavx512vl -mfma ${moves_512})
endif()

find_package(Python REQUIRED COMPONENTS Interpreter)
execute_process(
  COMMAND "${Python_EXECUTABLE}" -c "import jaxlib; print(jaxlib.__path__[0])"
  OUTPUT_VARIABLE jaxlib_dir OUTPUT_STRIP_TRAILING_WHITESPACE)

add_library(jaxheap MODULE ffi/handlers.cc ffi/dispatch.cc ffi/scratch.cc ffi/threads.cc ${kernel_objects})
target_include_directories(jaxheap SYSTEM PRIVATE "${jaxlib_dir}/include")
target_link_libraries(jaxheap PRIVATE Threads::Threads)
set_target_properties(jaxheap PROPERTIES PREFIX lib SUFFIX .so)
install(TARGETS jaxheap LIBRARY DESTINATION jaxheap/_engines/native)
