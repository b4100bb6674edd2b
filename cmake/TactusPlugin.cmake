# tactus_add_plugin(NAME SOURCE...): builds stored procedures into NAME.so, for the setting `plugins`.
function(tactus_add_plugin name)
  add_library(${name} MODULE ${ARGN})
  target_link_libraries(${name} PRIVATE Tactus::procedure)
  # Hidden, or the plugins of one node would share the inline variables that have the same name.
  set_target_properties(${name} PROPERTIES PREFIX "" CXX_VISIBILITY_PRESET hidden)
  # So that an array too large for the stack faults in its guard, and does not reach over it.
  target_compile_options(${name} PRIVATE -fstack-clash-protection)
  # With no build type CMake does not optimise, and a slow procedure holds up its whole worker.
  if(NOT CMAKE_CXX_FLAGS MATCHES "(^| )-O")
    target_compile_options(${name} BEFORE PRIVATE $<$<CONFIG:>:-O2>)
  endif()
endfunction()
