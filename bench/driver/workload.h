// A workload, as tactus-bench drives it. Its other half is the plugin of the same name.
#pragma once

#include <memory>
#include <string>
#include <vector>

#include "bench/driver/cluster.h"
#include "bench/workload/job.h"

namespace tactus::bench {

// Describes one of the sums in a workload's Effects.
struct EffectKind {
  std::string name;        // Empty if it is not in use.
  uint64_t most_per_call;  // Bounds what a call with an unknown outcome may have added.
};

struct Description {
  std::string name;  // Its job is NAME.run.
  std::vector<std::string> types;
  std::array<EffectKind, std::tuple_size_v<Effects>> effects;
  GeneratorFactory make_generator;
  std::string config;  // For make_generator and the job.

  std::string dataset;  // What the stored data is known by.
  // The data's size and form, in words. Stored data of another shape is replaced.
  std::string shape;
  std::vector<TableInfo> tables;
};

class Workload {
 public:
  virtual ~Workload() = default;

  virtual Description describe() const = 0;

  // Returns the tasks that fill the empty tables.
  virtual Tasks load(unsigned partitions) const = 0;

  // Prepares data that earlier runs have used for another run.
  virtual Result<void> tidy(Cluster& /*cluster*/) const { return {}; }

  // Reads the effects of all earlier runs from the stored rows. It is called before a run.
  virtual Result<Effects> measure(Inspector& inspector) const = 0;

  // As measure(), after a run, and adds whatever is wrong with the data to the inspector's
  // problems. Inspector::check_copies() has already been called for every table.
  virtual Result<Effects> check(Inspector& inspector) const = 0;
};

// Cuts the rows from `first` to `end` into spans of `size`.
struct Spans {
  uint64_t first;
  uint64_t end;
  uint64_t size;

  uint64_t count() const { return (end - first + size - 1) / size; }
  RowSpan at(uint64_t index) const {
    return {static_cast<uint32_t>(first + index * size),
            static_cast<uint32_t>(std::min(first + (index + 1) * size, end))};
  }
};

// Tasks that each take `argument_for(span)`, for rows that are spread over all partitions.
template <typename MakeArgument>
Tasks spread(std::string_view procedure, Spans spans, unsigned partitions,
             MakeArgument argument_for) {
  return {spans.count(), [=](uint64_t index) {
            return Task{procedure, std::string(bytes_of(argument_for(spans.at(index)))),
                        static_cast<PartitionId>(index % partitions)};
          }};
}

}  // namespace tactus::bench
