# All that a plugin needs: headers, and no library.
add_library(tactus_procedure_api INTERFACE)
target_include_directories(tactus_procedure_api INTERFACE
                           $<BUILD_INTERFACE:${CMAKE_CURRENT_SOURCE_DIR}/include>
                           $<BUILD_INTERFACE:${PROJECT_SOURCE_DIR}/common/include>)
target_compile_features(tactus_procedure_api INTERFACE cxx_std_20)

tactus_library(procedure SOURCES builtin_commit.cc builtin_rows.cc builtin_tables.cc library.cc
               USES tactus_procedure_api tactus_common tactus_wire ${CMAKE_DL_LIBS})
