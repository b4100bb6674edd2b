# Each folder is also a project of its own, which finds an installed Tactus.
set(CMAKE_RUNTIME_OUTPUT_DIRECTORY ${PROJECT_BINARY_DIR}/examples)
set(CMAKE_LIBRARY_OUTPUT_DIRECTORY ${PROJECT_BINARY_DIR}/examples)

add_subdirectory(bank)
add_subdirectory(inventory)
