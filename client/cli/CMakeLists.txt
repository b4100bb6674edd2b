find_package(nlohmann_json REQUIRED)
pkg_check_modules(LIBEDIT REQUIRED IMPORTED_TARGET libedit)

tactus_library(cli SOURCES backup.cc backup_file.cc cluster_folder.cc daemon.cc doctor.cc host.cc
                           interpreter.cc issuing.cc json_output.cc program.cc recover.cc resize.cc
                           shell.cc text_output.cc top.cc up.cc waiting.cc words.cc
               USES tactus_client tactus_config tactus_credentials)
target_link_libraries(tactus_cli PRIVATE nlohmann_json::nlohmann_json PkgConfig::LIBEDIT
                                         PkgConfig::XXHASH)

add_executable(tactus main.cc)
target_link_libraries(tactus PRIVATE tactus_cli)

# This code waits for the cluster or the user, so a quick build matters more than its speed.
target_compile_options(tactus_cli PRIVATE -Og)
target_compile_options(tactus PRIVATE -O0)
