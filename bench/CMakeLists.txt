find_package(nlohmann_json REQUIRED)

# The generators, which run both in tactus-bench and in the plugins' jobs.
tactus_library(workloads
               SOURCES workload/job.cc workload/tally.cc tpcc/calls.cc ycsb/calls.cc
                       ycsb/distributions.cc
               USES tactus_procedure_api tactus_common)

tactus_add_plugin(tpcc tpcc/plugin.cc tpcc/transactions.cc tpcc/load.cc tpcc/audit.cc)
tactus_add_plugin(ycsb ycsb/plugin.cc)
tactus_add_plugin(smallbank smallbank/plugin.cc)
tactus_add_plugin(transfer transfer/plugin.cc)
set(plugins tpcc ycsb smallbank transfer)
foreach(plugin ${plugins})
  target_link_libraries(${plugin} PRIVATE tactus_workloads)
endforeach()

tactus_library(bench
               SOURCES driver/benchmark.cc driver/cluster.cc driver/dataset.cc driver/options.cc
                       driver/output.cc driver/progress.cc driver/report.cc driver/run.cc
                       smallbank/workload.cc tpcc/check.cc tpcc/workload.cc transfer/workload.cc
                       ycsb/interpret.cc ycsb/properties.cc ycsb/workload.cc
               USES tactus_workloads tactus_client tactus_config nlohmann_json::nlohmann_json)

add_executable(tactus-bench driver/main.cc)
target_link_libraries(tactus-bench PRIVATE tactus_bench)
add_dependencies(tactus-bench ${plugins})

add_subdirectory(micro)
