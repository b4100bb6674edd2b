cmake_minimum_required(VERSION 3.22)
project(inventory CXX)
if(NOT TARGET Tactus::client)
  find_package(Tactus 0.1 REQUIRED)
endif()

tactus_add_plugin(inventory inventory_plugin.cc)

add_executable(inventory_example inventory_main.cc)
target_link_libraries(inventory_example PRIVATE Tactus::client)
set_target_properties(inventory_example PROPERTIES OUTPUT_NAME inventory)

enable_testing()
add_executable(inventory_test inventory_test.cc)
target_link_libraries(inventory_test PRIVATE Tactus::sandbox)
add_dependencies(inventory_test inventory)
add_test(NAME inventory COMMAND inventory_test $<TARGET_FILE:inventory>)
