find_package(CLI11 REQUIRED)
pkg_check_modules(TOML REQUIRED IMPORTED_TARGET GLOBAL tomlplusplus)

tactus_library(config SOURCES check.cc flags.cc folder_limit.cc host_memory.cc load.cc
                              memory_limit.cc schema.cc suggest.cc text_file.cc units.cc
               USES tactus_common)
target_link_libraries(tactus_config PRIVATE $<BUILD_INTERFACE:CLI11::CLI11> PkgConfig::TOML)
