cmake_minimum_required(VERSION 3.18)
project(jaxheap LANGUAGES NONE)

# Only the lack of a working compiler leaves the kernel out; any other failure fails the build.
# So the compiler is tried without the user's flags, lest a bad one pass for that lack.
function(find_compiler)
  include(CheckLanguage)
  foreach(name CXXFLAGS LDFLAGS CMAKE_CXX_COMPILER_LAUNCHER)
    set(own_${name} "$ENV{${name}}")
    unset(ENV{${name}})
  endforeach()
  check_language(CXX)
  foreach(name CXXFLAGS LDFLAGS CMAKE_CXX_COMPILER_LAUNCHER)
    set(ENV{${name}} "${own_${name}}")
  endforeach()
  if(CMAKE_CXX_COMPILER)
    set(has_compiler TRUE PARENT_SCOPE)
  endif()
endfunction()
if(NOT CMAKE_CXX_COMPILER AND NOT CMAKE_CROSSCOMPILING)
  find_compiler()
  # Forget the answer. It lacks any arguments in CXX, and a later run may find a compiler.
  unset(CMAKE_CXX_COMPILER CACHE)
  if(NOT has_compiler)
    message(WARNING "There is no working C++ compiler, so jaxheap will run in pure JAX.")
    return()
  endif()
endif()
enable_language(CXX)

# With two extensions that GCC and clang share: vector types, and designated initialisers.
set(CMAKE_CXX_STANDARD 17)
set(CMAKE_CXX_STANDARD_REQUIRED ON)
set(CMAKE_CXX_VISIBILITY_PRESET hidden)
set(CMAKE_VISIBILITY_INLINES_HIDDEN ON)
set(CMAKE_POSITION_INDEPENDENT_CODE ON)
find_package(Threads REQUIRED)
include_directories(.)

# Every fused multiply-add is written out, so that all code paths round alike.
add_compile_options(-Wno-psabi -ffp-contract=off -fno-math-errno)
# The loops are vectorised and unrolled by hand; -O3 only makes the build slower.
set(CMAKE_CXX_FLAGS_RELEASE "-O2 -DNDEBUG")

# The instruction sets to compile for: "host" for those that this machine can run, "all" for a wheel
# that will travel, or a list.
set(JAXHEAP_ISAS host CACHE STRING "host, all, or a list of baseline, avx2 and avx512")
include(CheckCXXSymbolExists)
check_cxx_symbol_exists(__x86_64__ "" JAXHEAP_X86)
set(isas baseline)
if(NOT JAXHEAP_ISAS MATCHES "^(host|all)$")
  set(isas ${JAXHEAP_ISAS})
  if(NOT isas MATCHES "^((baseline|avx2|avx512)(;|$))+$")
    message(FATAL_ERROR "JAXHEAP_ISAS must be host, all, or some of baseline, avx2 and avx512 "
                        "with semicolons between them, got '${JAXHEAP_ISAS}'")
  endif()
elseif(JAXHEAP_X86 AND (JAXHEAP_ISAS STREQUAL all OR CMAKE_CROSSCOMPILING))
  list(APPEND isas avx2 avx512)
elseif(JAXHEAP_X86)
  file(WRITE ${CMAKE_BINARY_DIR}/host.cc [[int main() {
    return __builtin_cpu_supports("avx512vl") ? 2 : __builtin_cpu_supports("avx2") ? 1 : 0;
  }]])
  try_run(level compiled ${CMAKE_BINARY_DIR} ${CMAKE_BINARY_DIR}/host.cc)
  if(level GREATER 0)
    list(APPEND isas avx2)
  endif()
  if(level GREATER 1)
    list(APPEND isas avx512)
  endif()
endif()

set(baseline_options -DJAXHEAP_VECTOR_BYTES=16)
set(avx2_options -DJAXHEAP_VECTOR_BYTES=32 -mavx2 -mfma)
set(avx512_options -DJAXHEAP_VECTOR_BYTES=64 -mavx512f -mavx512dq -mavx512vl -mfma)
# By default GCC copies a struct of vectors in 16-byte pieces, which stalls the next whole load.
if(CMAKE_CXX_COMPILER_ID STREQUAL GNU AND CMAKE_CXX_COMPILER_VERSION VERSION_GREATER_EQUAL 12)
  list(APPEND avx2_options -mmove-max=256 -mstore-max=256)
  list(APPEND avx512_options -mmove-max=512 -mstore-max=512)
endif()

# The host will run only its best set. The others are there for JAXHEAP_NATIVE, and so that the
# build still runs if it is moved. These options compile them in half the time.
set(quick_options -O1 -DJAXHEAP_COMPACT)
if(CMAKE_CXX_COMPILER_ID STREQUAL GNU)
  # Passes that find little in loops written this way. Each list saves a tenth of the compile time.
  add_compile_options(-fno-thread-jumps)
  list(APPEND quick_options -fno-tree-pta -fno-tree-dominator-opts -fno-tree-slsr -fno-tree-sink
       -fno-dse -fno-tree-dse -fno-forward-propagate -fno-cprop-registers -fno-if-conversion2
       -fno-shrink-wrap -fira-region=one)
endif()

# Files that share templates are compiled together, so that each template is compiled once.
file(GLOB boundary CONFIGURE_DEPENDS ffi/*.cc */handler.cc)
file(GLOB kernels CONFIGURE_DEPENDS */*kernel.cc)
file(GLOB loops CONFIGURE_DEPENDS */*.cc)
list(REMOVE_ITEM loops ${boundary} ${kernels})
set_source_files_properties(${boundary} PROPERTIES UNITY_GROUP boundary)
set_source_files_properties(${loops} PROPERTIES UNITY_GROUP loops)
set_source_files_properties(${kernels} PROPERTIES UNITY_GROUP kernels)
set_source_files_properties(qr/path_kernel.cc qr_derivative/gauge_kernel.cc transform/kernel.cc
                            PROPERTIES UNITY_GROUP paths)
set_source_files_properties(qr_update/kernel.cc r_update/kernel.cc PROPERTIES UNITY_GROUP updates)
set(together UNITY_BUILD ON UNITY_BUILD_MODE GROUP)

# The best set is compiled first, as it takes longest, and linked last: of the standard library's
# inline functions the linker keeps the first copy that it meets, which must run on every CPU.
string(REPLACE ";" "|" wanted "${isas}")
set(isas avx512 avx2 baseline)
list(FILTER isas INCLUDE REGEX "^(${wanted})$")
list(GET isas 0 best)
foreach(isa ${isas})
  add_library(${isa} OBJECT ${kernels} ${loops})
  set_target_properties(${isa} PROPERTIES ${together})
  target_compile_options(${isa} PRIVATE -DJAXHEAP_ISA=${isa} ${${isa}_options})
  if(JAXHEAP_ISAS STREQUAL host AND NOT CMAKE_CROSSCOMPILING AND NOT isa STREQUAL best)
    target_compile_options(${isa} PRIVATE ${quick_options})
  endif()
  list(APPEND built JAXHEAP_WITH_${isa})
  list(PREPEND objects $<TARGET_OBJECTS:${isa}>)
endforeach()
add_library(boundary OBJECT ${boundary})
set_target_properties(boundary PROPERTIES ${together} COMPILE_DEFINITIONS "${built}")

find_package(Python REQUIRED COMPONENTS Interpreter)
execute_process(
  COMMAND "${Python_EXECUTABLE}" -c "import jaxlib; print(jaxlib.__path__[0])"
  OUTPUT_VARIABLE jaxlib_dir OUTPUT_STRIP_TRAILING_WHITESPACE)
if(NOT EXISTS "${jaxlib_dir}/include/xla/ffi/api/ffi.h")
  message(FATAL_ERROR "The kernel needs the headers of jaxlib: install it for ${Python_EXECUTABLE}")
endif()

add_library(jaxheap MODULE $<TARGET_OBJECTS:boundary> ${objects})
target_include_directories(boundary SYSTEM PRIVATE "${jaxlib_dir}/include")
target_link_libraries(jaxheap PRIVATE Threads::Threads)
if(CMAKE_SYSTEM_NAME STREQUAL Linux)
  target_link_options(jaxheap PRIVATE -Wl,--no-undefined)  # a missing instantiation fails the build
endif()
set_target_properties(jaxheap PROPERTIES PREFIX lib SUFFIX .so)
install(TARGETS jaxheap LIBRARY DESTINATION jaxheap/_core)
