tactus_library(calls
               SOURCES disabled_routines.cc dispatcher.cc executor.cc handoff.cc job_run.cc
                       outcome_expiry.cc outcomes.cc plugin_boundary.cc plugin_context.cc plugin_fault.cc
                       procedure_context.cc procedure_context_system.cc telemetry.cc
               USES tactus_protocol tactus_procedure)
