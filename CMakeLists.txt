cmake_minimum_required(VERSION 3.22)
project(Tactus VERSION 0.1.0 DESCRIPTION "Distributed in-memory OLTP database" LANGUAGES C CXX)

option(TACTUS_BUILD_PROGRAMS "Build the daemons and tools, and not only the libraries"
       ${PROJECT_IS_TOP_LEVEL})
option(TACTUS_BUILD_TESTS "Build the tests" ${PROJECT_IS_TOP_LEVEL})
set(TACTUS_SANITIZE "" CACHE STRING "Sanitizers to build with: address,undefined or thread")

include(cmake/Toolchain.cmake)
include(cmake/Dependencies.cmake)
include(cmake/Targets.cmake)
include(cmake/TactusPlugin.cmake)

# Inside another project, only what that project uses or names is built.
if(NOT PROJECT_IS_TOP_LEVEL)
  set_property(DIRECTORY PROPERTY EXCLUDE_FROM_ALL ON)
endif()

# In dependency order: a folder uses only those before it.
set(folders proto common server/procedure client)
if(TACTUS_BUILD_PROGRAMS)
  set(folders proto common server/store server/fabric server/durable server/epoch
              server/runtime server/peer server/memory server/catalogue server/procedure server/txn server/cache
              server/protocol server/monitor server/node server/coordinator client
              client/cli bench)
endif()
foreach(folder ${folders})
  add_subdirectory(${folder})
endforeach()

if(TACTUS_BUILD_PROGRAMS)
  include(cmake/Programs.cmake)
endif()
if(TACTUS_BUILD_TESTS AND TACTUS_BUILD_PROGRAMS)
  enable_testing()
  add_subdirectory(tests)
endif()
if(PROJECT_IS_TOP_LEVEL)
  add_subdirectory(client/examples)
  include(cmake/Install.cmake)
endif()
if(PROJECT_IS_TOP_LEVEL AND TACTUS_BUILD_PROGRAMS)
  include(cmake/Packages.cmake)
endif()
