cmake_minimum_required(VERSION 3.22)
project(Tactus VERSION 0.1.0 LANGUAGES C CXX)

option(TACTUS_BUILD_TESTS "Build the tests" ${PROJECT_IS_TOP_LEVEL})
set(TACTUS_SANITIZE "" CACHE STRING "Sanitizers to build with: address,undefined or thread")

include(cmake/Toolchain.cmake)
include(cmake/Dependencies.cmake)
include(cmake/Targets.cmake)

# In dependency order: a folder uses only those before it.
foreach(folder proto common server/store server/fabric server/control server/durable server/epoch
               server/procedure server/txn server/node server/coordinator client bench)
  if(EXISTS ${PROJECT_SOURCE_DIR}/${folder}/CMakeLists.txt)
    add_subdirectory(${folder})
  endif()
endforeach()

if(TACTUS_BUILD_TESTS)
  enable_testing()
  add_subdirectory(tests)
endif()
