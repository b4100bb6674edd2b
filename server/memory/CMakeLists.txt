tactus_library(memory SOURCES credit_ledger.cc memory_budget.cc USES tactus_peer)
