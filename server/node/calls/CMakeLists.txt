tactus_library(calls
               SOURCES dispatcher.cc executor.cc job_run.cc outcome_expiry.cc outcomes.cc
                       procedure_context.cc procedure_context_system.cc telemetry.cc
               USES tactus_protocol tactus_procedure)
