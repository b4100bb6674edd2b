tactus_library(calls
               SOURCES call_timer.cc disabled_routines.cc dispatcher.cc executor.cc handoff.cc
                       job_run.cc outcome_expiry.cc outcomes.cc plugin_boundary.cc plugin_context.cc
                       plugin_fault.cc procedure_context.cc procedure_context_system.cc
                       procedure_stats.cc telemetry.cc
               USES tactus_protocol tactus_procedure)
