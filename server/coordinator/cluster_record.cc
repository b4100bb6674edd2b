#include "server/coordinator/cluster_record.h"

#include <functional>

#include "common/bytes.h"
#include "common/log.h"
#include "common/routing.h"

namespace tactus::coordination {
namespace {

constexpr std::string_view kMagic = "TACTUSCR";
constexpr uint32_t kFormat = 2;

void put_nodes(Buffer& out, const Nodes& nodes) {
  out.put_varint(nodes.size());
  for (const NodeId node : nodes) out.put_varint(raw(node));
}

// Calls `read_one` as many times as the next varint says.
template <typename Function>
void read_each(Reader& in, const Function& read_one) {
  for (uint64_t left = in.varint(); left > 0 && in.ok(); --left) read_one();
}

NodeId read_node(Reader& in) {
  const uint64_t id = in.varint();
  if (id == 0 || id > kMaxNodeId) in.fail();
  return static_cast<NodeId>(id);
}

Nodes read_nodes(Reader& in) {
  Nodes nodes;
  read_each(in, [&] { nodes.push_back(read_node(in)); });
  return nodes;
}

// This part comes last, and only once a procedure has been disabled.
void put_disabled(Buffer& out, const ClusterRecord& record) {
  if (record.disabled_revision == 0) return;
  out.put_varint(record.disabled_revision);
  out.put_varint(record.disabled.size());
  for (const auto& [name, entry] : record.disabled) {
    for (const std::string* text : {&name, &entry.reason, &entry.plugin, &entry.hash})
      out.put_sized(*text);
  }
}

void read_disabled(Reader& in, ClusterRecord& record) {
  if (in.empty()) return;
  record.disabled_revision = in.varint();
  read_each(in, [&] {
    DisabledProcedure& entry = record.disabled[std::string(in.sized())];
    for (std::string* text : {&entry.reason, &entry.plugin, &entry.hash}) *text = in.sized();
  });
}

ClusterRecord read_fields(Reader& in) {
  ClusterRecord record;
  record.cluster_id = in.sized();
  read_each(in, [&] {
    const NodeId node = read_node(in);
    record.roster[node] = {in.fixed<uint64_t>(), in.varint() != 0};
  });
  read_each(in, [&] {
    const std::string name(in.sized());
    record.agreed[name] = in.sized();
  });
  record.view = ViewNumber{in.varint()};
  record.members = read_nodes(in);
  read_each(in,
            [&] { record.placement.push_back({read_nodes(in), read_nodes(in), read_nodes(in)}); });
  read_each(in, [&] { record.cuts.push_back({Epoch{in.varint()}, Epoch{in.varint()}}); });
  record.ceiling = Epoch{in.varint()};
  record.started_view = ViewNumber{in.varint()};
  record.started_cut = Epoch{in.varint()};
  return record;
}

// Format 2 appends these to the fields of format 1.
void put_later_fields(Buffer& out, const ClusterRecord& record) {
  for (const auto& [node, entry] : record.roster) out.put_sized(entry.zone);
  out.put_varint(record.targets.size());
  for (const Nodes& targets : record.targets) put_nodes(out, targets);
  out.put_varint(raw(record.cuts_known_from));
  out.put_varint(record.emptied.size());
  for (const auto& [partition, epoch] : record.emptied) {
    out.put_varint(partition);
    out.put_varint(raw(epoch));
  }
  out.put_varint(record.recoveries);
  out.put_varint(raw(record.permit));
}

void read_later_fields(Reader& in, ClusterRecord& record) {
  for (auto& [node, entry] : record.roster) entry.zone = in.sized();
  read_each(in, [&] { record.targets.push_back(read_nodes(in)); });
  record.cuts_known_from = Epoch{in.varint()};
  read_each(in, [&] {
    const uint64_t partition = in.varint();
    record.emptied[partition] = Epoch{in.varint()};
  });
  record.recoveries = in.varint();
  const uint64_t permit = in.varint();
  if (permit > raw(RecoveryPermit::kAcceptsLoss)) in.fail();
  record.permit = static_cast<RecoveryPermit>(permit);
}

Error damaged(std::string_view cause) {
  return {ErrorCode::kCorrupt, fmt::format("the cluster's record is damaged: {}", cause)};
}

template <typename Numbers, typename Shown>
std::string name_all(std::string_view noun, const Numbers& numbers, std::string_view conjunction,
                     Shown shown) {
  std::string text = fmt::format("{}{} ", noun, numbers.size() == 1 ? "" : "s");
  for (size_t i = 0; i < numbers.size(); ++i) {
    if (i > 0) text += i + 1 < numbers.size() ? ", " : fmt::format(" {} ", conjunction);
    text += std::to_string(shown(numbers[i]));
  }
  return text;
}

}  // namespace

std::string name_nodes(const Nodes& nodes, std::string_view conjunction) {
  return name_all("node", nodes, conjunction, raw<NodeId>);
}

std::string name_partitions(const std::vector<size_t>& partitions) {
  return name_all("partition", partitions, "and", std::identity());
}

std::string encode(const ClusterRecord& record) {
  Buffer out(kMagic);
  out.put_fixed(kFormat);
  out.put_sized(record.cluster_id);
  out.put_varint(record.roster.size());
  for (const auto& [node, entry] : record.roster) {
    out.put_varint(raw(node));
    out.put_fixed(entry.disk_id);
    out.put_varint(entry.removing ? 1 : 0);
  }
  out.put_varint(record.agreed.size());
  for (const auto& [name, value] : record.agreed) {
    out.put_sized(name);
    out.put_sized(value);
  }
  out.put_varint(raw(record.view));
  put_nodes(out, record.members);
  out.put_varint(record.placement.size());
  for (const Copies& copies : record.placement) {
    put_nodes(out, copies.complete);
    put_nodes(out, copies.rebuilding);
    put_nodes(out, copies.fresh);
  }
  out.put_varint(record.cuts.size());
  for (const Cut& cut : record.cuts) {
    out.put_varint(raw(cut.last));
    out.put_varint(raw(cut.next));
  }
  out.put_varint(raw(record.ceiling));
  out.put_varint(raw(record.started_view));
  out.put_varint(raw(record.started_cut));
  put_later_fields(out, record);
  put_disabled(out, record);
  out.put_fixed(hash_key(out.view()));
  return std::string(out.view());
}

Result<ClusterRecord> decode_record(std::string_view bytes) {
  if (bytes.empty()) return ClusterRecord{};
  if (bytes.size() < sizeof(uint64_t)) return damaged("it is cut short");
  const std::string_view body = bytes.substr(0, bytes.size() - sizeof(uint64_t));
  if (Reader(bytes.substr(body.size())).fixed<uint64_t>() != hash_key(body)) {
    return damaged("its checksum does not match");
  }
  Reader in(body);
  if (in.take(kMagic.size()) != kMagic) return damaged("another program wrote it");
  const auto format = in.fixed<uint32_t>();
  if (format == 0 || format > kFormat) {
    return Error{
        ErrorCode::kInvalidArgument,
        fmt::format("the cluster's record has format {}, and this program reads up to format "
                    "{}; run a newer Tactus",
                    format, kFormat)};
  }
  ClusterRecord record = read_fields(in);
  if (format >= 2) read_later_fields(in, record);
  read_disabled(in, record);
  if (!in.ok() || !in.empty()) return damaged("its fields do not fit its length");
  return record;
}

}  // namespace tactus::coordination
