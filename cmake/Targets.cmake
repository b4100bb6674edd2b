# The kinds of target in this project.

# What a user runs or installs, without tests or examples.
add_custom_target(tactus_programs)

# The tests that have the label "concurrent".
add_custom_target(tactus_concurrent_tests)

# tactus_library(NAME SOURCES ... [USES ...]): the static library tactus_NAME.
function(tactus_library name)
  cmake_parse_arguments(ARG "" "" "SOURCES;USES" ${ARGN})
  add_library(tactus_${name} STATIC ${ARG_SOURCES})
  target_include_directories(tactus_${name} PUBLIC $<BUILD_INTERFACE:${PROJECT_SOURCE_DIR}>)
  if(IS_DIRECTORY ${CMAKE_CURRENT_SOURCE_DIR}/include)
    target_include_directories(tactus_${name}
                               PUBLIC $<BUILD_INTERFACE:${CMAKE_CURRENT_SOURCE_DIR}/include>)
  endif()
  target_link_libraries(tactus_${name} PUBLIC ${ARG_USES})
endfunction()

# tactus_proto(NAME FILE [GRPC] [USES ...]): the library tactus_NAME, generated from proto/FILE.
# With GRPC it holds the file's services, otherwise its messages.
function(tactus_proto name file)
  cmake_parse_arguments(ARG "GRPC" "" "USES" ${ARGN})
  set(out ${PROJECT_BINARY_DIR}/generated)
  string(REGEX REPLACE "\\.proto$" "" stem ${out}/${file})
  if(ARG_GRPC)
    set(stem ${stem}.grpc)
    set(generate --grpc_out=${out} --plugin=protoc-gen-grpc=${TACTUS_GRPC_PLUGIN})
    list(APPEND ARG_USES PkgConfig::GRPC)
  else()
    set(generate --cpp_out=${out})
  endif()
  file(MAKE_DIRECTORY ${out})
  add_custom_command(OUTPUT ${stem}.pb.cc ${stem}.pb.h
                     COMMAND protobuf::protoc -I ${PROJECT_SOURCE_DIR}/proto ${generate} ${file}
                     DEPENDS ${PROJECT_SOURCE_DIR}/proto/${file})
  add_library(tactus_${name} STATIC ${stem}.pb.cc)
  target_compile_options(tactus_${name} PRIVATE -w)
  target_include_directories(tactus_${name} SYSTEM PUBLIC $<BUILD_INTERFACE:${out}>)
  target_link_libraries(tactus_${name} PUBLIC protobuf::libprotobuf ${ARG_USES})
endfunction()

# tactus_public_library(NAME PARTS ... HEADERS ...): Tactus::NAME, which shows an application the
# folders in HEADERS and nothing else. In a build it is the static libraries in PARTS. Installed, it
# is libtactus_NAME.so, so that an application needs the headers of no other library.
function(tactus_public_library name)
  cmake_parse_arguments(ARG "" "" "PARTS;HEADERS" ${ARGN})
  list(TRANSFORM ARG_HEADERS REPLACE "(.+)" "$<BUILD_INTERFACE:${PROJECT_SOURCE_DIR}/\\1>")
  list(TRANSFORM ARG_PARTS REPLACE "(.+)" "$<LINK_ONLY:\\1>" OUTPUT_VARIABLE archives)
  add_library(tactus_${name}_static INTERFACE)
  target_include_directories(tactus_${name}_static INTERFACE ${ARG_HEADERS})
  target_compile_features(tactus_${name}_static INTERFACE cxx_std_20)
  target_link_libraries(tactus_${name}_static INTERFACE ${archives})
  add_library(Tactus::${name} ALIAS tactus_${name}_static)
  if(NOT PROJECT_IS_TOP_LEVEL)
    return()
  endif()

  foreach(part ${ARG_PARTS})
    set_target_properties(${part} PROPERTIES CXX_VISIBILITY_PRESET default
                                             VISIBILITY_INLINES_HIDDEN ON)
    target_compile_options(${part} PRIVATE -fno-semantic-interposition)
  endforeach()
  list(TRANSFORM ARG_PARTS REPLACE "(.+)" "$<TARGET_OBJECTS:\\1>" OUTPUT_VARIABLE objects)
  set(shared tactus_${name}_shared)
  set(exports ${PROJECT_SOURCE_DIR}/cmake/exports.map)
  add_library(${shared} SHARED ${objects})
  target_include_directories(${shared} INTERFACE ${ARG_HEADERS})
  target_compile_features(${shared} INTERFACE cxx_std_20)
  target_link_libraries(${shared} PRIVATE ${ARG_PARTS})
  target_link_options(${shared} PRIVATE LINKER:--version-script=${exports})
  set_target_properties(${shared} PROPERTIES OUTPUT_NAME tactus_${name} EXPORT_NAME ${name}
                        VERSION ${PROJECT_VERSION}
                        SOVERSION ${PROJECT_VERSION_MAJOR}.${PROJECT_VERSION_MINOR}
                        LIBRARY_OUTPUT_DIRECTORY ${PROJECT_BINARY_DIR}/lib LINK_DEPENDS ${exports})
  add_dependencies(tactus_programs ${shared})
endfunction()

# tactus_test(NAME SOURCES ... [USES ...] [LABELS ...]): the GoogleTest program NAME_test.
# The label "concurrent" marks the tests that also run under ThreadSanitizer.
function(tactus_test name)
  cmake_parse_arguments(ARG "" "" "SOURCES;USES;LABELS" ${ARGN})
  add_executable(${name}_test ${ARG_SOURCES})
  target_link_libraries(${name}_test PRIVATE ${ARG_USES} GTest::gtest_main)
  target_compile_options(${name}_test PRIVATE -Og)  # Test bodies compile in half the time.
  set_target_properties(${name}_test PROPERTIES
                        RUNTIME_OUTPUT_DIRECTORY ${PROJECT_BINARY_DIR}/tests/bin)
  add_test(NAME ${name} COMMAND ${name}_test)
  set_tests_properties(${name} PROPERTIES LABELS "${ARG_LABELS}" TIMEOUT ${TACTUS_TEST_SECONDS})
  if("concurrent" IN_LIST ARG_LABELS)
    add_dependencies(tactus_concurrent_tests ${name}_test)
  endif()
endfunction()

# tactus_python_test(NAME FILE): a unittest file that drives the programs through tests/cluster.
function(tactus_python_test name file)
  add_test(NAME ${name} COMMAND Python3::Interpreter -B ${CMAKE_CURRENT_SOURCE_DIR}/${file} -v)
  set_tests_properties(${name} PROPERTIES TIMEOUT ${TACTUS_TEST_SECONDS} ENVIRONMENT
                       "PYTHONPATH=${PROJECT_SOURCE_DIR};TACTUS_BIN=${PROJECT_BINARY_DIR}/bin")
endfunction()
