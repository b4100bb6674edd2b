#include "tests/sim/seeded_chaos.h"

#include <algorithm>
#include <utility>

#include "tests/sim/chaos_points.h"

namespace tactus::sim {

SeededChaos::SeededChaos(World& world, const Shape& shape)
    : world_(world), shape_(shape), counts_(state_points().size()) {}

bool SeededChaos::strikes(Rarity rarity) {
  return world_.random().chance(shape_.chaos_rates.at(static_cast<size_t>(rarity)));
}

template <typename Point>
std::optional<size_t> SeededChaos::index_of(const char* name, std::span<const Point> points) {
  if (const auto known = indexes_.find(name); known != indexes_.end()) return known->second;
  const auto point = std::ranges::find(points, name, &Point::name);
  if (point != points.end()) return indexes_[name] = point - points.begin();
  world_.fail(fmt::format("unknown name: add {} to tests/sim/chaos_points.cc", quote(name)));
  return std::nullopt;
}

uint64_t SeededChaos::limit(const char* name, uint64_t usual) {
  const std::optional<size_t> index = index_of(name, limit_points());
  if (!index || shape_.limits.empty()) return usual;
  return std::min(usual, shape_.limits[*index].value_or(usual));
}

void SeededChaos::reach(const char* state) {
  const std::optional<size_t> index = index_of(state, state_points());
  if (!index) return;
  if (++counts_[*index] == 1) world_.note("{} is reached for the first time", state);
  if (watched_.empty() || !watched_[*index] ||
      !world_.random().chance(state_points()[*index].aim_chance)) {
    return;
  }
  moment_ = {state, world_.running()};
  watched_.clear();
}

void SeededChaos::aim() {
  const double share = pick(world_.random(), {0.15, 0.4});
  watched_.clear();
  while (watched_.size() < counts_.size()) watched_.push_back(world_.random().chance(share));
}

std::optional<SeededChaos::Moment> SeededChaos::take_moment() {
  watched_.clear();
  return std::exchange(moment_, std::nullopt);
}

}  // namespace tactus::sim
