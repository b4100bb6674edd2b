tactus_test(epoch SOURCES epoch_test.cc USES tactus_epoch LABELS concurrent)
