#include "memory.hpp"

#define NPY_NO_DEPRECATED_API NPY_2_0_API_VERSION
#define NPY_TARGET_VERSION NPY_2_0_API_VERSION
#include <numpy/arrayobject.h>

#include <algorithm>
#include <cstdint>
#include <cstring>
#include <utility>

namespace nb = nanobind;

namespace hpsgpu {
namespace {

// A load waits for any recent store to the same place in another page. So a loop over large arrays
// that start a line or two apart in their pages, as malloc lays them, can take three times as long.
std::size_t alignment(std::size_t bytes) { return bytes < 8192 ? 64 : 512; }

// It lies just before an array's data, in the block that NumPy's own allocator has given.
struct Header {
    void* block;
    std::size_t bytes;  // of the data
};

std::size_t padded(std::size_t bytes) { return bytes + alignment(bytes) + sizeof(Header); }

void* start_in(void* block, std::size_t bytes) {
    const std::size_t unit = alignment(bytes);
    return reinterpret_cast<void*>((std::uintptr_t(block) + unit + sizeof(Header)) & -unit);
}

PyDataMemAllocator* plain;

void* within(void* block, std::size_t bytes) {
    if (!block) return nullptr;
    auto* data = static_cast<Header*>(start_in(block, bytes));
    data[-1] = {block, bytes};
    return data;
}

// The latest blocks to be freed, two for each hash of their size. A user's function makes the same
// temporaries in every call, and malloc is slow for them. As for NumPy's own cache, which stops at
// the lesser size, the interpreter's lock guards these.
Header spares[8][2];

Header* spares_for(std::size_t bytes) {
    const bool is_kept = 1024 < padded(bytes) && bytes < 100'000;
    return is_kept ? spares[std::uint64_t(bytes) * 0x9E3779B97F4A7C15 >> 61] : nullptr;
}

void* allocate(void*, std::size_t bytes) {
    Header* kept = spares_for(bytes);
    for (int n = 0; kept && n < 2; ++n) {
        if (kept[n].bytes == bytes) return within(std::exchange(kept[n], {}).block, bytes);
    }
    return within(plain->malloc(plain->ctx, padded(bytes)), bytes);
}

// NumPy has checked that the product fits a signed integer.
void* allocate_zeros(void*, std::size_t count, std::size_t size) {
    return within(plain->calloc(plain->ctx, padded(count * size), 1), count * size);
}

void release(void*, void* data, std::size_t) {
    if (!data) return;
    Header header = static_cast<Header*>(data)[-1];
    Header* kept = spares_for(header.bytes);
    for (int n = 0; kept && header.block && n < 2; ++n) std::swap(header, kept[n]);
    if (header.block) plain->free(plain->ctx, header.block, padded(header.bytes));
}

// NumPy calls this without the interpreter's lock while it reads text, which its cache would need.
void* reallocate(void*, void* data, std::size_t bytes) {
    const Header old = data ? static_cast<Header*>(data)[-1] : Header{};
    const auto offset = std::uintptr_t(data) - std::uintptr_t(old.block);
    void* block =
        plain->realloc(plain->ctx, old.block, std::max<std::size_t>(padded(bytes), offset + bytes));
    if (!block) return nullptr;
    std::memmove(start_in(block, bytes), static_cast<char*>(block) + offset,
                 std::min(bytes, old.bytes));
    return within(block, bytes);
}

PyDataMem_Handler handler{"hpsgpu", 1, {nullptr, allocate, allocate_zeros, reallocate, release}};

nb::object checked(PyObject* result) {
    if (!result) throw nb::python_error();
    return nb::steal(result);
}

}  // namespace

nb::object aligned_memory() {
    if (PyArray_ImportNumPyAPI() < 0) throw nb::python_error();
    const nb::object present = checked(PyDataMem_GetHandler());
    if (!present.is(nb::handle(PyDataMem_DefaultHandler))) return present;
    void* own = PyCapsule_GetPointer(present.ptr(), "mem_handler");
    plain = &static_cast<PyDataMem_Handler*>(own)->allocator;
    return checked(PyCapsule_New(&handler, "mem_handler", nullptr));
}

nb::object use_memory(nb::handle allocator) {
    if (PyArray_ImportNumPyAPI() < 0) throw nb::python_error();
    return checked(PyDataMem_SetHandler(allocator.ptr()));
}

}  // namespace hpsgpu
