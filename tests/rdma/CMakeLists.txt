# These run in an emulated guest, which needs the host's cores to itself.
set(guest ${CMAKE_CURRENT_SOURCE_DIR}/guest.sh)

add_test(NAME rdma_fabric COMMAND ${guest} $<TARGET_FILE:fabric_test> --gtest_filter=Rdma/*)
set_tests_properties(rdma_fabric PROPERTIES LABELS rdma RUN_SERIAL ON TIMEOUT 900
                     FAIL_REGULAR_EXPRESSION "Running 0 tests")
