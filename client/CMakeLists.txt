# Interactive transactions, over any Caller. It needs no network, so tests can run it in-process.
tactus_library(interactive SOURCES interactive/read_set.cc interactive/transaction.cc
                                   interactive/workspace.cc interactive/write_buffer.cc
               USES tactus_common tactus_wire)
