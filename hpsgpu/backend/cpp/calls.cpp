#include "calls.hpp"

#include "reader.hpp"

namespace nb = nanobind;

namespace hpsgpu {
namespace {

constexpr double WORTH_UNLOCKING = 20'000;  // nanoseconds
constexpr Index WORTH_SCHEDULING = 20'000;  // numbers to scale

void schedule(const Scaling& scaling, double weight) {
    Operation operation{Kind::Pointwise, 3, {1, 1, scaling.size}};
    operation.count = FACTORS, operation.weight = weight;
    operation.operands[OUT] = {scaling.to, scaling.type, {0, 0, size_of(scaling.type)}};
    operation.operands[FIRST] = {scaling.from, scaling.type, {0, 0, size_of(scaling.type)}};
    run(Schedule({{{{operation}, {}, {}}}}, thread_limit));
}

}  // namespace

void run(const Schedule& schedule) {
    if (schedule.nanoseconds() < WORTH_UNLOCKING) return schedule.run();
    const nb::gil_scoped_release unlocked;
    schedule.run();
}

bool scale(nb::handle values, nb::handle weight, nb::handle out) {
    if (PyList_CheckExact(values.ptr()) && PyList_CheckExact(out.ptr())) {
        const auto given = nb::borrow<nb::list>(values), parts = nb::borrow<nb::list>(out);
        bool fits = given.size() == parts.size();
        for (std::size_t n = 0; fits && n < given.size(); ++n)
            fits = scale(given[n], weight, parts[n]);
        return fits;
    }
    if (PyFloat_CheckExact(values.ptr()) || PyLong_CheckExact(values.ptr())) {
        if (nb::hasattr(out, "fill"))
            out.attr("fill")(read_weight(weight) * nb::cast<double>(values));
        return nb::hasattr(out, "fill");
    }
    const auto scaling = read_scaling(values, out);
    if (!scaling) return false;
    if (scaling->size > WORTH_SCHEDULING) return schedule(*scaling, read_weight(weight)), true;
    Plane plane;
    plane.count = FACTORS, plane.column[OUT] = plane.column[FIRST] = size_of(scaling->type);
    const Routine routine = pointwise_routine(scaling->type, plane);
    routine(plane, {scaling->to, scaling->from}, 1, scaling->size, read_weight(weight));
    return true;
}

void call_directly(nb::handle record) {
    if (PyTuple_GET_SIZE(record.ptr()) != 7) throw nb::type_error("It is no direct call.");
    auto field = [record](Index n) { return nb::handle(PyTuple_GET_ITEM(record.ptr(), n)); };
    const nb::handle function = field(0), time = field(1), weight = field(2), out = field(3),
                     parts = field(4), unless = field(5), checked = field(6);
    if (PyObject_IsTrue(unless.ptr())) return void(checked());
    if (!time.is_none()) function.attr("keywords")["t"] = read_weight(time);
    const nb::object result = nb::steal(PyObject_CallNoArgs(function.ptr()));
    if (!result) {
        nb::python_error error;
        if (error.matches(PyExc_Exception)) checked.attr("explain")(error.value());
        throw error;
    }
    if (!scale(result, weight, PyList_CheckExact(result.ptr()) ? parts : out))
        checked.attr("take")(result);
}

}  // namespace hpsgpu
