# find_package(Tactus) gives Tactus::client, Tactus::procedure, Tactus::sandbox and
# tactus_add_plugin().
include(${CMAKE_CURRENT_LIST_DIR}/TactusTargets.cmake)
include(${CMAKE_CURRENT_LIST_DIR}/TactusPlugin.cmake)
