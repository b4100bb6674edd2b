tactus_library(common SOURCES actor.cc clock.cc doorbell.cc heap.cc log.cc open_files.cc routing.cc
               USES fmt::fmt spdlog::spdlog Threads::Threads)
target_compile_definitions(tactus_common PUBLIC TACTUS_VERSION="${PROJECT_VERSION}")

add_subdirectory(rpc)

if(EXISTS ${CMAKE_CURRENT_SOURCE_DIR}/config/CMakeLists.txt)
  add_subdirectory(config)
endif()
add_subdirectory(wire)
