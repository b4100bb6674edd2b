tactus_library(node
               SOURCES agent.cc core.cc dispatcher.cc executor.cc janitor.cc job_run.cc keeper.cc
                       log_writer.cc node.cc outcomes.cc rebuild.cc recovery.cc session.cc
                       survey.cc telemetry.cc worker.cc
               USES tactus_txn tactus_durable tactus_control_proto)

foreach(folder service daemon)
  if(EXISTS ${CMAKE_CURRENT_SOURCE_DIR}/${folder}/CMakeLists.txt)
    add_subdirectory(${folder})
  endif()
endforeach()
