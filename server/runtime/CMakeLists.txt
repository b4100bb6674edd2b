find_package(Boost REQUIRED COMPONENTS context)

tactus_library(runtime SOURCES fiber.cc scheduler.cc USES tactus_common Boost::context)
