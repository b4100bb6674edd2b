cmake_minimum_required(VERSION 3.22)
project(bank CXX)
if(NOT TARGET Tactus::client)
  find_package(Tactus 0.1 REQUIRED)
endif()

tactus_add_plugin(bank bank_plugin.cc)

add_executable(bank_example bank_main.cc)
target_link_libraries(bank_example PRIVATE Tactus::client)
set_target_properties(bank_example PROPERTIES OUTPUT_NAME bank)
