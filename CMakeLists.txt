# Builds the native kernel once for each width of vector. If this fails, pyproject.toml falls back
# to a package without it.
cmake_minimum_required(VERSION 3.20)
project(jssm LANGUAGES CXX)

execute_process(
  COMMAND "${Python_EXECUTABLE}" -c
          "import importlib.util as u; print(u.find_spec('jaxlib').submodule_search_locations[0])"
  OUTPUT_VARIABLE jaxlib OUTPUT_STRIP_TRAILING_WHITESPACE COMMAND_ERROR_IS_FATAL ANY)
file(TO_CMAKE_PATH "${jaxlib}" jaxlib)

find_package(Threads REQUIRED)

# Separate libraries keep the linker from sharing one set's instructions with another.
function(add_kernel name)
  add_library(${name} MODULE jssm/kalman/native/handler.cc)
  target_compile_features(${name} PRIVATE cxx_std_17)
  target_include_directories(${name} PRIVATE jssm/kalman/native)
  target_include_directories(${name} SYSTEM PRIVATE "${jaxlib}/include")
  target_link_libraries(${name} PRIVATE Threads::Threads)
  target_compile_options(${name} PRIVATE ${ARGN} -fno-math-errno -fno-trapping-math
    -ffp-contract=fast -Wno-psabi)
  set_target_properties(${name} PROPERTIES PREFIX "" SUFFIX ".so" CXX_VISIBILITY_PRESET hidden)
  install(TARGETS ${name} DESTINATION _jssm_native)
endfunction()

add_kernel(vector16)
if(WIN32)
  # MinGW's g++ misaligns wider vectors on the stack, and users do not have its runtime libraries.
  target_link_options(vector16 PRIVATE -static)
elseif(CMAKE_SYSTEM_PROCESSOR MATCHES "x86_64|AMD64")
  add_kernel(vector32 -mavx2 -mfma)
  add_kernel(vector64 -mavx512f -mavx512dq -mavx512vl -mavx512bw -mfma)
endif()
