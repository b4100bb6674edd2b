find_path(TACTUS_PROTOZERO_DIR protozero/pbf_reader.hpp REQUIRED)

tactus_library(wire SOURCES builtins.cc calls.cc USES tactus_common)
target_include_directories(tactus_wire SYSTEM PRIVATE ${TACTUS_PROTOZERO_DIR})
