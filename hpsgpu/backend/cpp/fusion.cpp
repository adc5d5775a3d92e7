#include "fusion.hpp"

#include <utility>

namespace hpsgpu {
namespace {

constexpr Index DEEPEST = 64;  // beyond this, a product is long enough to hide its loads and stores

Index step(const Operation& operation, int f) {
    return operation.operands[f].stride[operation.rank - 1];
}

bool is_contiguous(const Operation& operation, int f) {
    return step(operation, f) == size_of(operation.operands[OUT].type);
}

// Which argument of a product runs along the last axis while the other stays; OUT if none.
int running(const Operation& product) {
    if (is_contiguous(product, SECOND) && !step(product, FIRST)) return SECOND;
    return is_contiguous(product, FIRST) && !step(product, SECOND) ? FIRST : OUT;
}

// Whether it is a product whose tiles lie along the last axis, and are finished in the registers.
bool is_tiled(const Operation& product) {
    const Type type = product.operands[OUT].type;
    if (product.kind != Kind::Product || product.inner > DEEPEST) return false;
    for (int f = FACTORS; f < product.count; ++f) {
        if (is_complex(type) || (step(product, f) && !is_contiguous(product, f))) return false;
    }
    return product.operands[SECOND].type == type && is_contiguous(product, OUT) && running(product);
}

bool are_scaled_alike(const Operation& a, const Operation& b) {
    if (a.count != b.count || a.weight != b.weight || a.variable != b.variable) return false;
    for (int f = FACTORS; f < a.count; ++f) {
        const Operand &own = a.operands[f], &other = b.operands[f];
        if (own.data != other.data || own.stride != other.stride) return false;
    }
    return true;
}

// Whether some axis can make the rows of both products' tiles.
bool share_rows(const Operation& a, const Operation& b) {
    const auto &own = a.operands[running(a)].stride, &other = b.operands[running(b)].stride;
    for (int axis = 2; axis < a.rank - 1; ++axis) {
        if (!own[axis] && !other[axis] && a.shape[axis] > 1) return true;
    }
    return false;
}

bool fuse_product(Operation& sum, const Operation& term) {
    if (sum.has(OTHER_FIRST) || !is_tiled(sum) || !is_tiled(term)) return false;
    if (!are_scaled_alike(sum, term) || !share_rows(sum, term)) return false;
    sum.operands[OTHER_FIRST] = term.operands[FIRST];
    sum.operands[OTHER_SECOND] = term.operands[SECOND];
    sum.other_inner = term.inner;
    return true;
}

bool fuse_addend(Operation& sum, const Operation& term) {
    if (term.kind != Kind::Pointwise || term.variable || sum.has(ADDEND) || term.has(ADDEND))
        return false;
    const bool has_factor = term.count > FACTORS;
    if (sum.kind == Kind::Pointwise) {
        if (sum.add || has_factor || !is_contiguous(term, FIRST)) return false;
    } else if (!is_tiled(sum) || !is_contiguous(term, FIRST) || term.count > FACTORS + 1 ||
               (has_factor &&
                (is_complex(sum.operands[OUT].type) || !is_contiguous(term, FACTORS)))) {
        return false;
    }
    sum.operands[ADDEND] = term.operands[FIRST];
    sum.operands[ADDEND_FACTOR] = term.operands[FACTORS];
    sum.addend_weight = term.weight;
    return true;
}

}  // namespace

bool fuse(Operation& sum, const Operation& term) {
    if (sum.rank < 3) return false;
    if (fuse_product(sum, term) || fuse_addend(sum, term)) return true;
    Operation reversed = term;
    reversed.add = sum.add;
    if (!fuse_addend(reversed, sum)) return false;
    sum = std::move(reversed);
    return true;
}

}  // namespace hpsgpu
