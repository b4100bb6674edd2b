# All that a plugin needs: headers, and no library.
add_library(tactus_procedure_api INTERFACE)
target_include_directories(tactus_procedure_api INTERFACE
                           $<BUILD_INTERFACE:${CMAKE_CURRENT_SOURCE_DIR}/include>
                           $<BUILD_INTERFACE:${PROJECT_SOURCE_DIR}/common/include>)
target_compile_features(tactus_procedure_api INTERFACE cxx_std_20)
