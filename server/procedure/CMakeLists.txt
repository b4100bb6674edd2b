# All that a plugin needs: headers, and no library.
add_library(tactus_procedure_api INTERFACE)
target_include_directories(tactus_procedure_api INTERFACE
                           $<BUILD_INTERFACE:${CMAKE_CURRENT_SOURCE_DIR}/include>
                           $<BUILD_INTERFACE:${PROJECT_SOURCE_DIR}/common/include>)
target_compile_features(tactus_procedure_api INTERFACE cxx_std_20)
set_target_properties(tactus_procedure_api PROPERTIES EXPORT_NAME procedure)
add_library(Tactus::procedure ALIAS tactus_procedure_api)

tactus_library(procedure SOURCES builtin_commit.cc builtin_rows.cc builtin_tables.cc private_image.cc
                                 procedure_registry.cc table_check.cc
               USES tactus_procedure_api tactus_common tactus_wire ${CMAKE_DL_LIBS})

add_subdirectory(sandbox)
