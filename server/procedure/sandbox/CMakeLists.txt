tactus_library(sandbox SOURCES sandbox.cc sandbox_context.cc USES tactus_procedure)

tactus_public_library(sandbox PARTS tactus_sandbox
                      HEADERS server/procedure/sandbox/include server/procedure/include
                              common/include)
