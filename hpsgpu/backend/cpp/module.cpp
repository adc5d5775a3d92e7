// What Python sees. It is built once for each set of vector instructions; see `compiled.py`.
#include <nanobind/nanobind.h>

#include "reader.hpp"
#include "schedule.hpp"

namespace nb = nanobind;

namespace hpsgpu {
namespace {

constexpr double WORTH_UNLOCKING = 20'000;  // nanoseconds, for which other Python threads may run
constexpr Index WORTH_SCHEDULING = 20'000;  // numbers to scale

thread_local int thread_limit = 1;

void run(const Schedule& schedule) {
    if (schedule.nanoseconds() < WORTH_UNLOCKING) return schedule.run();
    const nb::gil_scoped_release unlocked;
    schedule.run();
}

class Program {
  public:
    explicit Program(nb::tuple steps) : steps_(steps), phases_(read_steps(steps)) {}

    void operator()() {
        if (!schedule_ || schedule_->threads() != thread_limit) {
            schedule_ = std::make_shared<Schedule>(phases_, thread_limit);
        }
        run(*std::shared_ptr(schedule_));  // it must outlive a call from another thread
    }

  private:
    nb::tuple steps_;  // they keep the arrays alive
    std::vector<Phase> phases_;
    std::shared_ptr<Schedule> schedule_;
};

void schedule(const Scaling& scaling, double weight) {
    Operation operation{Kind::Pointwise, 3, {1, 1, scaling.size}};
    operation.count = FACTORS, operation.weight = weight;
    operation.operands[OUT] = {scaling.to, scaling.type, {0, 0, size_of(scaling.type)}};
    operation.operands[FIRST] = {scaling.from, scaling.type, {0, 0, size_of(scaling.type)}};
    run(Schedule({{{{operation}, {}, {}}}}, thread_limit));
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

// `Largest` along some last axes, without a plan. None if the array does not suit.
nb::object largest(nb::handle values, int axes) {
    const auto rows = read_rows(values, axes);
    if (!rows) return nb::none();
    const Index size = size_of(rows->type);
    Plane plane;
    plane.count = SECOND, plane.depth = rows->length, plane.inner[FIRST] = size;
    plane.row[FIRST] = rows->length * size,
    plane.row[OUT] = is_complex(rows->type) ? size / 2 : size;
    reduction_routine(Kind::Largest, rows->type)(plane, {rows->to, rows->from}, rows->count, 1, 1);
    return rows->result;
}

bool has_avx2() {
#ifdef __x86_64__
    return __builtin_cpu_supports("avx2") && __builtin_cpu_supports("fma");
#else
    return false;
#endif
}

}  // namespace
}  // namespace hpsgpu

NB_MODULE(HPSGPU_MODULE, module) {
    using namespace hpsgpu;
    import_numpy();
    module.attr("SOURCES") = HPSGPU_SOURCES;
    nb::class_<Program>(module, "Program")
        .def(nb::init<nb::tuple>())
        .def("run", &Program::operator());
    module.def("scale", &scale, nb::arg("values").none(), nb::arg("weight"), nb::arg("out"));
    module.def("largest", &largest);
    module.def("in_order", [](nb::list calls) {
        for (nb::handle call : calls) call();
    });
    module.def("limit_threads", [](int threads) { thread_limit = threads < 1 ? 1 : threads; });
    module.def("has_avx2", &has_avx2);
}
