# The programs, in bin/, and the benchmarks' plugins, in lib/tactus/, all of which every node loads.

set(TACTUS_PROGRAMS tactus tactus-node tactus-coordinator tactus-bench)

set(TACTUS_BENCH_PLUGINS)
get_directory_property(bench_targets DIRECTORY bench BUILDSYSTEM_TARGETS)
foreach(target ${bench_targets})
  get_target_property(type ${target} TYPE)
  if(type STREQUAL "MODULE_LIBRARY")
    list(APPEND TACTUS_BENCH_PLUGINS ${target})
  endif()
endforeach()
set_target_properties(${TACTUS_BENCH_PLUGINS} PROPERTIES
                      LIBRARY_OUTPUT_DIRECTORY ${PROJECT_BINARY_DIR}/lib/tactus)

add_dependencies(tactus_programs ${TACTUS_PROGRAMS} ${TACTUS_BENCH_PLUGINS})
