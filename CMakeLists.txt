# The compiled kernels: one module for any processor, and on x86-64 two more for wider vectors.
cmake_minimum_required(VERSION 3.18...4.0)
project(hpsgpu LANGUAGES CXX)

option(HPSGPU_STRICT "Make warnings errors" OFF)
option(HPSGPU_SANITIZE "Build with the address sanitizer" OFF)

if(NOT CMAKE_CXX_COMPILER_ID MATCHES "GNU|Clang" OR MSVC)
  message(FATAL_ERROR "The kernels need GCC or Clang. hpsgpu is installed without them.")
endif()
find_package(Python REQUIRED COMPONENTS Interpreter Development.Module NumPy)
find_package(nanobind CONFIG REQUIRED)
find_package(Threads REQUIRED)

# `compiled.py` computes the same digest, and so never runs a build of other sources.
file(GLOB sources CONFIGURE_DEPENDS hpsgpu/backend/cpp/*.cpp hpsgpu/backend/cpp/*.hpp)
set_property(DIRECTORY APPEND PROPERTY CMAKE_CONFIGURE_DEPENDS ${sources})
set(text "")
foreach(source IN LISTS sources)
  file(READ ${source} part)
  string(APPEND text "${part}")
endforeach()
string(SHA256 digest "${text}")
set_source_files_properties(hpsgpu/backend/cpp/module.cpp
  PROPERTIES COMPILE_DEFINITIONS HPSGPU_SOURCES="${digest}")

function(add_kernels name)
  nanobind_add_module(${name} NOMINSIZE NB_DOMAIN hpsgpu_${name} NB_SUPPRESS_WARNINGS ${sources})
  target_compile_definitions(${name} PRIVATE HPSGPU_MODULE=${name})
  target_compile_options(${name} PRIVATE -O2 -ffp-contract=fast -Wall -Wextra ${ARGN})
  target_include_directories(${name} SYSTEM PRIVATE ${Python_NumPy_INCLUDE_DIRS})
  target_link_libraries(${name} PRIVATE Threads::Threads)
  if(HPSGPU_STRICT)
    target_compile_options(${name} PRIVATE -Werror)
  endif()
  if(HPSGPU_SANITIZE)
    target_compile_options(${name} PRIVATE -O1 -fsanitize=address -fno-omit-frame-pointer)
    target_link_options(${name} PRIVATE -fsanitize=address)
  endif()
  # Beside the package and not in it, so that Python finds it from within a checkout too.
  install(TARGETS ${name} LIBRARY DESTINATION _hpsgpu_kernels)
endfunction()

add_kernels(portable)
if(CMAKE_SYSTEM_PROCESSOR MATCHES "x86_64|AMD64" AND NOT CMAKE_OSX_ARCHITECTURES MATCHES "arm")
  add_kernels(avx2 -mavx2 -mfma)
  add_kernels(avx512 -mavx512f -mavx512vl -mfma)
endif()
