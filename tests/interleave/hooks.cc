// Where instrumented code enters the checker.
//
// With -fsanitize=thread, g++ turns every atomic access into a call of ThreadSanitizer's runtime.
// This file stands in for that runtime, and through the linker's --wrap for pthread's locks. The
// process has one real thread, so once it is a step's turn, plain accesses carry it out.
#include <cerrno>
#include <cstddef>
#include <cstdint>
#include <utility>

#include "tests/interleave/machine.h"

namespace tactus::interleave {
namespace {

using Kind = Step::Kind;

// A lock's first word, which starts as zero, counts its readers or else has this bit.
constexpr uint32_t kExclusive = uint32_t{1} << 31;
constexpr uint32_t kAnyHolder = ~uint32_t{0};

// Inlined into a hook, so that the return address is in the instrumented code.
template <typename T>
[[gnu::always_inline]] inline T& in_turn(Kind kind, T* word, uint32_t blocking_bits = 0) {
  await_turn({kind, sizeof(T), word, __builtin_return_address(0), blocking_bits});
  return *word;
}

template <typename T>
bool compare_exchange(T& word, T& expected, T desired) {
  if (std::exchange(expected, word) != word) return false;
  word = desired;
  return true;
}

template <typename T>
T fetch_add(T& word, T amount) {
  return std::exchange(word, word + amount);
}

int try_lock(uint32_t& word) {
  uint32_t unlocked = 0;
  return compare_exchange(word, unlocked, kExclusive) ? 0 : EBUSY;
}

int unlock(uint32_t& word) {
  word = word == kExclusive ? 0 : word - 1;
  return 0;
}

}  // namespace

// The memory orders, which come as further arguments, are ignored.
#define TACTUS_ATOMIC_HOOKS(bits)                                                                \
  using Word##bits = uint##bits##_t;                                                             \
  Word##bits __tsan_atomic##bits##_load(Word##bits* word) { return in_turn(Kind::kLoad, word); } \
  void __tsan_atomic##bits##_store(Word##bits* word, Word##bits value) {                         \
    in_turn(Kind::kStore, word) = value;                                                         \
  }                                                                                              \
  Word##bits __tsan_atomic##bits##_exchange(Word##bits* word, Word##bits value) {                \
    return std::exchange(in_turn(Kind::kUpdate, word), value);                                   \
  }                                                                                              \
  Word##bits __tsan_atomic##bits##_fetch_add(Word##bits* word, Word##bits amount) {              \
    return fetch_add(in_turn(Kind::kUpdate, word), amount);                                      \
  }                                                                                              \
  Word##bits __tsan_atomic##bits##_fetch_sub(Word##bits* word, Word##bits amount) {              \
    return fetch_add<Word##bits>(in_turn(Kind::kUpdate, word), -amount);                         \
  }                                                                                              \
  bool __tsan_atomic##bits##_compare_exchange_strong(Word##bits* word, Word##bits* expected,     \
                                                     Word##bits desired) {                       \
    return compare_exchange(in_turn(Kind::kUpdate, word), *expected, desired);                   \
  }                                                                                              \
  bool __tsan_atomic##bits##_compare_exchange_weak(Word##bits* word, Word##bits* expected,       \
                                                   Word##bits desired) {                         \
    return compare_exchange(in_turn(Kind::kUpdate, word), *expected, desired);                   \
  }

#define TACTUS_PLAIN_HOOKS(suffix) \
  void __tsan_read##suffix() {}    \
  void __tsan_write##suffix() {}

extern "C" {

TACTUS_ATOMIC_HOOKS(8)
TACTUS_ATOMIC_HOOKS(16)
TACTUS_ATOMIC_HOOKS(32)
TACTUS_ATOMIC_HOOKS(64)

TACTUS_PLAIN_HOOKS(1)
TACTUS_PLAIN_HOOKS(2)
TACTUS_PLAIN_HOOKS(4)
TACTUS_PLAIN_HOOKS(8)
TACTUS_PLAIN_HOOKS(16)
TACTUS_PLAIN_HOOKS(_range)

void __tsan_init() {}
void __tsan_vptr_update() {}
void __tsan_atomic_signal_fence() {}

void tactus_interleave_spin() {
  await_turn({.kind = Kind::kSpin, .caller = __builtin_return_address(0)});
}

int __wrap_pthread_mutex_lock(uint32_t* word) {
  return try_lock(in_turn(Kind::kLock, word, kAnyHolder));
}
int __wrap_pthread_mutex_trylock(uint32_t* word) { return try_lock(in_turn(Kind::kUpdate, word)); }
int __wrap_pthread_mutex_unlock(uint32_t* word) { return unlock(in_turn(Kind::kUnlock, word)); }

int __wrap_pthread_rwlock_rdlock(uint32_t* word) {
  ++in_turn(Kind::kLock, word, kExclusive);
  return 0;
}
int __wrap_pthread_rwlock_wrlock(uint32_t* word) {
  return try_lock(in_turn(Kind::kLock, word, kAnyHolder));
}
int __wrap_pthread_rwlock_trywrlock(uint32_t* word) {
  return try_lock(in_turn(Kind::kUpdate, word));
}
int __wrap_pthread_rwlock_unlock(uint32_t* word) { return unlock(in_turn(Kind::kUnlock, word)); }

}  // extern "C"

}  // namespace tactus::interleave
