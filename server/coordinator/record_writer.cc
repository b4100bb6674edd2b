#include "server/coordinator/record_writer.h"

#include "common/log.h"

namespace tactus::coordination {

bool RecordWriter::save(ClusterRecord record) {
  if (failed_) return false;
  if (const Result<void> saved = store_.save(term_, encode(record)); !saved.ok()) {
    log_error("cannot record a change to the cluster: {}", saved.error().message);
    failed_ = true;
    return false;
  }
  record_ = std::move(record);
  return true;
}

}  // namespace tactus::coordination
