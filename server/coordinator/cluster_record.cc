#include "server/coordinator/cluster_record.h"

#include "common/bytes.h"
#include "common/log.h"
#include "common/routing.h"

namespace tactus::coordination {
namespace {

constexpr std::string_view kMagic = "TACTUSCR";
constexpr uint32_t kFormat = 1;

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

Error damaged(std::string_view cause) {
  return {ErrorCode::kCorrupt,
          fmt::format("the cluster's record is damaged: {}; put back an up-to-date copy of the "
                      "coordinator's data, or restore a backup into a new cluster",
                      cause)};
}

}  // namespace

std::string name_nodes(const Nodes& nodes, std::string_view conjunction) {
  std::string text = nodes.size() == 1 ? "node " : "nodes ";
  for (size_t i = 0; i < nodes.size(); ++i) {
    if (i > 0) text += i + 1 < nodes.size() ? ", " : fmt::format(" {} ", conjunction);
    text += std::to_string(raw(nodes[i]));
  }
  return text;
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
  if (const auto format = in.fixed<uint32_t>(); format != kFormat) {
    return Error{ErrorCode::kInvalidArgument,
                 fmt::format("the cluster's record has format {}, and this program reads format "
                             "{}; run a newer Tactus",
                             format, kFormat)};
  }
  ClusterRecord record = read_fields(in);
  read_disabled(in, record);
  if (!in.ok() || !in.empty()) return damaged("its fields do not fit its length");
  return record;
}

}  // namespace tactus::coordination
