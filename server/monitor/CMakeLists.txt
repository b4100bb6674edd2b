find_package(nlohmann_json REQUIRED)
pkg_check_modules(HTTPLIB REQUIRED IMPORTED_TARGET cpp-httplib)
pkg_check_modules(PROMETHEUS REQUIRED IMPORTED_TARGET prometheus-cpp-core)

# What every daemon serves over HTTP.
tactus_library(monitor SOURCES exposition.cc http_server.cc USES tactus_rpc)
target_link_libraries(tactus_monitor PRIVATE PkgConfig::HTTPLIB PkgConfig::PROMETHEUS)

# A coordinator's metrics and live page. The page's files are compiled in.
foreach(kind html css js)
  file(READ page/page.${kind} page_${kind})
  set_property(DIRECTORY APPEND PROPERTY CMAKE_CONFIGURE_DEPENDS page/page.${kind})
endforeach()
configure_file(page/page_files.h.in ${PROJECT_BINARY_DIR}/generated/page_files.h @ONLY)
tactus_library(dashboard SOURCES cluster_metrics.cc dashboard.cc page_state.cc timeline.cc
               USES tactus_monitor tactus_admin_proto)
target_link_libraries(tactus_dashboard PRIVATE nlohmann_json::nlohmann_json)
