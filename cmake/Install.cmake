# What `cmake --install` copies. Nothing in it names the prefix, so the tree can be moved.
# The components are programs, libraries and development.

include(GNUInstallDirs)
include(CMakePackageConfigHelpers)
set(shared_files ${CMAKE_INSTALL_DATADIR}/tactus)
set(manual ${CMAKE_INSTALL_DATADIR}/doc/tactus)

# The manual links to folders of the checkout. This makes `link`, beside it, lead to an installed one.
function(link_from_manual link folder component)
  cmake_path(GET link FILENAME name)
  cmake_path(GET link PARENT_PATH parent)
  set(target ${shared_files}/${folder})
  cmake_path(RELATIVE_PATH target BASE_DIRECTORY ${manual}/${parent})
  file(MAKE_DIRECTORY ${PROJECT_BINARY_DIR}/manual-links)
  file(CREATE_LINK ${target} ${PROJECT_BINARY_DIR}/manual-links/${name} SYMBOLIC)
  install(FILES ${PROJECT_BINARY_DIR}/manual-links/${name} DESTINATION ${manual}/${parent}
          COMPONENT ${component})
endfunction()

if(TACTUS_BUILD_PROGRAMS)
  # Not GNUInstallDirs' folders: a node looks for ../lib/tactus beside itself, and systemd in lib/.
  install(TARGETS ${TACTUS_PROGRAMS} DESTINATION bin COMPONENT programs)
  install(TARGETS ${TACTUS_BENCH_PLUGINS} DESTINATION lib/tactus COMPONENT programs)
  install(DIRECTORY deploy/systemd/ DESTINATION lib/systemd/system COMPONENT programs
          FILES_MATCHING PATTERN *.service)
  install(FILES deploy/systemd/sysusers.conf DESTINATION lib/sysusers.d RENAME tactus.conf
          COMPONENT programs)
  install(DIRECTORY deploy/ DESTINATION ${shared_files}/deploy COMPONENT programs
          PATTERN *.sh EXCLUDE PATTERN debian EXCLUDE PATTERN systemd EXCLUDE
          PATTERN __pycache__ EXCLUDE)
  install(FILES README.md DESTINATION ${manual} COMPONENT programs)
  install(DIRECTORY docs DESTINATION ${manual} COMPONENT programs)
  link_from_manual(deploy deploy programs)
  link_from_manual(proto proto development)
  link_from_manual(client/examples examples development)
endif()

install(TARGETS tactus_client_shared tactus_sandbox_shared tactus_procedure_api EXPORT TactusTargets
        LIBRARY COMPONENT libraries NAMELINK_COMPONENT development
        INCLUDES DESTINATION ${CMAKE_INSTALL_INCLUDEDIR})
install(DIRECTORY common/include/ client/include/ server/procedure/include/
                  server/procedure/sandbox/include/
        TYPE INCLUDE COMPONENT development)
install(DIRECTORY proto/tactus/v1 DESTINATION ${shared_files}/proto/tactus COMPONENT development)
install(DIRECTORY client/examples/bank client/examples/inventory client/examples/python
        DESTINATION ${shared_files}/examples COMPONENT development
        PATTERN __pycache__ EXCLUDE PATTERN build EXCLUDE)

set(package_files ${CMAKE_INSTALL_LIBDIR}/cmake/Tactus)
write_basic_package_version_file(TactusConfigVersion.cmake COMPATIBILITY SameMinorVersion)
install(EXPORT TactusTargets NAMESPACE Tactus:: DESTINATION ${package_files} COMPONENT development)
install(FILES cmake/TactusConfig.cmake cmake/TactusPlugin.cmake
              ${PROJECT_BINARY_DIR}/TactusConfigVersion.cmake
        DESTINATION ${package_files} COMPONENT development)

cmake_path(RELATIVE_PATH CMAKE_INSTALL_PREFIX BASE_DIRECTORY ${CMAKE_INSTALL_FULL_LIBDIR}/pkgconfig
           OUTPUT_VARIABLE prefix_from_pkgconfig)
configure_file(cmake/tactus.pc.in tactus.pc @ONLY)
install(FILES ${PROJECT_BINARY_DIR}/tactus.pc DESTINATION ${CMAKE_INSTALL_LIBDIR}/pkgconfig
        COMPONENT development)
