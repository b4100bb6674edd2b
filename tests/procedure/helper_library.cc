// A library that dependent_plugin.so finds beside itself.
#include <string>

[[gnu::visibility("default")]] std::string next_greeting() {
  static int count = 0;
  return "greeting " + std::to_string(++count);
}
