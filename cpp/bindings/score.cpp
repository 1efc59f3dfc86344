#include "pdfsym/score.hpp"

#include "bindings/bindings.hpp"
#include "pdfsym/numbers.hpp"

namespace pdfsym::bindings {
namespace {

using Value = Extended::Value;

// A catalogue's columns by their names, with one shear to expand about or one for each row.
class Galaxies {
 public:
  Galaxies(const py::dict& columns, const Array<Value>& about) : about_(about) {
    const auto add = [&](const std::string& name) {
      held_.push_back(columns[name.c_str()].cast<Array<double>>());
    };
    for (Column column : kNeeded) add(kColumnNames[column]);
    for (const Quantity& quantity : kExtended) {
      const std::string name = quantity.name;
      quantity.spin ? (add(name + "1"), add(name + "2")) : add(name);
    }
    for (const Array<double>& column : held_) {
      require(column.size() == size(), "the columns differ in length");
      columns_.push_back(column.data());
    }
    require(about.size() == 1 || about.size() == size(), "need one shear, or one for each row");
  }

  Index size() const { return held_[0].size(); }

  // Calls visit(i, operators) for each row. A few rows of each column are read at a time.
  template <class Visit>
  void for_each(ScoreExtra extra, Visit visit) const {
    constexpr Index kRun = 16;
    Galaxy run[kRun] = {};
    for (Index first = 0; first < size(); first += kRun) {
      const Index count = std::min(kRun, size() - first);
      const double* const* column = columns_.data();
      for (Column needed : kNeeded) {
        for (Index i = 0; i < count; ++i) run[i].standard[needed] = column[0][first + i];
        ++column;
      }
      for (const Quantity& quantity : kExtended) {
        for (Index i = 0; i < count; ++i) {
          run[i].extended.*
              quantity.value = {column[0][first + i], quantity.spin ? column[1][first + i] : 0};
        }
        column += quantity.spin ? 2 : 1;
      }
      for (Index i = 0; i < count; ++i) {
        visit(first + i,
              score_operators(run[i], about_.data()[about_.size() > 1 ? first + i : 0], extra));
      }
    }
  }

 private:
  static constexpr Column kNeeded[] = {kG1, kG2, kN, kU, kV, kBeta};
  std::vector<Array<double>> held_;
  std::vector<const double*> columns_;
  const Array<Value>& about_;
};

py::tuple operators_of(const py::dict& columns, const Array<Value>& about) {
  const Galaxies galaxies(columns, about);
  const Index n = galaxies.size(), terms = kScoreTerms;
  Array<double> variables({Index(3), n}), R({terms, n}), noise({terms, n});
  Array<Value> e({terms, n});
  released([&, v = variables.mutable_data(), to_e = e.mutable_data(), to_R = R.mutable_data(),
            to_noise = noise.mutable_data()] {
    galaxies.for_each(ScoreExtra::kNoise, [&](Index i, const ScoreOperators& found) {
      v[i] = found.faint, v[n + i] = found.elongated, v[2 * n + i] = found.resolved;
      for (Index t = 0; t < terms; ++t) {
        to_e[t * n + i] = found.e[t], to_R[t * n + i] = found.R[t],
                     to_noise[t * n + i] = found.noise[t];
      }
    });
  });
  return py::make_tuple(variables, e, R, noise);
}

py::tuple shapes_of(const py::dict& columns, const Array<Value>& about,
                    std::vector<double> brightness, std::vector<double> elongation,
                    const Array<double>& coefficients, bool with_W) {
  const Galaxies galaxies(columns, about);
  const ScoreFunction function(std::move(brightness), std::move(elongation),
                               to_vector(coefficients));
  Array<Value> e(galaxies.size()), W(with_W ? galaxies.size() : 0);
  Array<double> R(galaxies.size());
  released([&, to_e = e.mutable_data(), to_R = R.mutable_data(), to_W = W.mutable_data()] {
    const ScoreExtra extra = with_W ? ScoreExtra::kW : ScoreExtra::kNone;
    galaxies.for_each(extra, [&](Index i, const ScoreOperators& found) {
      const ScoreShape shape = function.shape(found);
      to_e[i] = shape.e, to_R[i] = shape.R;
      if (with_W) to_W[i] = shape.W;
    });
  });
  return py::make_tuple(e, R, W);
}

}  // namespace

void bind_score(py::module_& module) {
  module.attr("SOFTENING") = kSoftening;
  module.attr("SCORE_DERIVATIVES") = kScoreDerivatives;
  module.def("score_operators", operators_of);
  module.def("score_shapes", shapes_of);
}

}  // namespace pdfsym::bindings
