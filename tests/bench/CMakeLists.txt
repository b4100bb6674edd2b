tactus_test(bench SOURCES generators_test.cc USES tactus_bench)

tactus_test(bench_cluster SOURCES cluster_test.cc USES tactus_bench tactus_test_cluster)
add_dependencies(bench_cluster_test tactus-bench)
set_property(TEST bench_cluster APPEND PROPERTY ENVIRONMENT GTEST_FILTER=-MoreClusters/*)
