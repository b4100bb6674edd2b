find_package(CLI11 REQUIRED)

tactus_library(config SOURCES flags.cc suggest.cc text_file.cc units.cc USES tactus_common)
target_link_libraries(tactus_config PRIVATE $<BUILD_INTERFACE:CLI11::CLI11>)
# Parsed once per start: optimising it would only slow the build.
set_source_files_properties(flags.cc PROPERTIES COMPILE_OPTIONS -O0)
