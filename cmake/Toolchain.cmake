# Language level, optimisation, warnings and sanitizers.

set(CMAKE_CXX_STANDARD 20)
set(CMAKE_CXX_STANDARD_REQUIRED ON)
set(CMAKE_CXX_EXTENSIONS OFF)
set(CMAKE_POSITION_INDEPENDENT_CODE ON)
set(CMAKE_CXX_VISIBILITY_PRESET hidden)
set(CMAKE_RUNTIME_OUTPUT_DIRECTORY ${PROJECT_BINARY_DIR}/bin)

if(PROJECT_IS_TOP_LEVEL)
  set(CMAKE_EXPORT_COMPILE_COMMANDS ON)
  if(NOT CMAKE_BUILD_TYPE)
    set(CMAKE_BUILD_TYPE Release CACHE STRING "Release, Quick or Debug" FORCE)
  endif()
  set(CMAKE_CXX_FLAGS_RELEASE "-O2 -DNDEBUG")
  # Quick compiles fastest and keeps line numbers: for editing and for the sanitizers. It defines
  # NDEBUG because Debian's Abseil and gRPC were built with it, and their inline code must match.
  set(CMAKE_CXX_FLAGS_QUICK "-Og -g1 -DNDEBUG")
  add_compile_options(-Werror)

  find_program(TACTUS_CCACHE ccache)
  if(TACTUS_CCACHE)
    set(CMAKE_CXX_COMPILER_LAUNCHER ${TACTUS_CCACHE})
  endif()
  find_program(TACTUS_MOLD mold)
  if(TACTUS_MOLD)
    # Otherwise a child of mold may still have a program open when the build ends, and it cannot run.
    add_link_options(-fuse-ld=mold LINKER:--no-fork)
  endif()
else()
  # Whatever the other project's build type is: see Quick, above.
  add_compile_definitions(NDEBUG)
endif()
# So that a package depends only on the libraries that it calls.
add_link_options(LINKER:--as-needed)

add_compile_options(-march=x86-64-v2 -Wall -Wextra -Wno-missing-field-initializers)
if(CMAKE_CXX_COMPILER_ID STREQUAL "GNU" AND CMAKE_CXX_COMPILER_VERSION VERSION_LESS 13)
  # g++ 12 raises these inside std::string and std::optional on correct code.
  add_compile_options(-Wno-restrict -Wno-maybe-uninitialized)
endif()

set(TACTUS_TEST_SECONDS 900)
if(TACTUS_SANITIZE)
  set(TACTUS_TEST_SECONDS 3600)
  add_compile_options(-fsanitize=${TACTUS_SANITIZE} -fno-sanitize-recover=all
                      -fno-omit-frame-pointer)
  add_link_options(-fsanitize=${TACTUS_SANITIZE})
endif()
