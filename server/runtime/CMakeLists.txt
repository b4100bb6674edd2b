find_package(Boost REQUIRED COMPONENTS context)

tactus_library(runtime SOURCES fiber.cc fiber_stack.cc process_fence.cc scheduler.cc
               USES tactus_common Boost::context)
