tactus_library(test_cluster SOURCES test_cluster.cc USES tactus_common)
target_compile_definitions(tactus_test_cluster PRIVATE
                           TACTUS_BIN_DIR="${PROJECT_BINARY_DIR}/bin"
                           TACTUS_GUARD_SCRIPT="${CMAKE_CURRENT_SOURCE_DIR}/guard.sh")
add_dependencies(tactus_test_cluster tactus tactus-node tactus-coordinator)
