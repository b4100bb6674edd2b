// The leader's copy of the cluster's record, and the one way to change it.
#pragma once

#include <cstdint>
#include <utility>

#include "server/coordinator/cluster_record.h"
#include "server/coordinator/metadata/metadata_store.h"

namespace tactus::coordination {

class RecordWriter {
 public:
  RecordWriter(MetadataStore& store, uint64_t term, ClusterRecord record)
      : store_(store), term_(term), record_(std::move(record)) {}

  uint64_t term() const { return term_; }

  // The reference lasts as long as the writer, and shows each change that save() makes.
  const ClusterRecord& record() const { return record_; }

  // Stores `record` durably and makes it the current one. Returns false if the store fails or the
  // term has ended, and from then on always.
  bool save(ClusterRecord record);

  // Whether a save has failed. The stored record may then differ from record().
  bool failed() const { return failed_; }

 private:
  MetadataStore& store_;
  const uint64_t term_;
  ClusterRecord record_;
  bool failed_ = false;
};

}  // namespace tactus::coordination
