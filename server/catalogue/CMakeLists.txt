tactus_library(catalogue SOURCES catalogue.cc catalogue_cache.cc USES tactus_store)
