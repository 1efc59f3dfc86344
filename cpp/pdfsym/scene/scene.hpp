// A whole frame's shear, as sums of ψ and its response over the basins of its peaks.
#pragma once

#include "pdfsym/frame.hpp"
#include "pdfsym/scene/cell.hpp"

namespace pdfsym {

// Along y or x: point i of the coarse grid is at pixel first + i * step.
struct SceneAxis {
  double first;
  std::vector<int> starts;  // cell i owns the points [starts[i], starts[i + 1])

  int cells() const { return int(starts.size()) - 1; }
  int points() const { return starts.back(); }
};

struct SceneInput {
  Frame frame;
  const Mesh* level;   // of the sky
  const Mesh* noise;   // relative to that of the cells' shape
  const Mesh* weight;  // before edges and bad pixels lower it
  double unit;         // pixels are divided by this, and the shape's noise is in these units
  CellShape shape;
  SceneAxis axes[2];
  SceneBasis basis;
  std::vector<float> coefficients;
  std::uint64_t key;  // of any noise that is added
  bool keep_parts;
  // Empty, or ShotTerms::by_part for parts in units of a pixel's noise where that is typical.
  std::vector<float> shot{};
};

// A point of the grid at which F, which is f over its noise, is over the threshold.
struct ScenePoint {
  int y, x;
  float f, weight;
  float outputs[kOutputs];
  float peak[3];  // were this a peak: its offset in pixels as (y, x), and its F
  float t;        // the mean curvature of -ln F, which is 1 for a star
};

struct Peak {
  double y, x, flux, snr, t, outputs[kOutputs];
  bool weightless;
};

class Scene {
 public:
  explicit Scene(SceneInput input);

  // Measures cells [first, first + count) in row order. There is one Optics, or one for each.
  void measure(Index first, Index count, const std::vector<Optics>& optics, int threads);

  // Sends each point uphill, and sums over basins. `rows` gets each point's peak, cell by cell.
  std::vector<Peak> peaks(std::vector<int>& rows) const;

  struct Measured {
    std::vector<ScenePoint> points;
    // With keep_parts: the points at which ψ counts, and their parts as ScenePoints of stride
    // parts.size() / kParts.
    std::vector<int> live;
    Buffer<float> parts;
    NoiseTerms noise{};
    bool added_noise = false;
  };
  const std::vector<Measured>& cells() const { return cells_; }

 private:
  struct Workspace;
  double position(int axis, int point) const;
  void lower_weights();
  void load(const int (&corner)[2], Workspace& work) const;
  void measure_cell(Index index, Workspace& work);
  void find_points(const int (&start)[2], const int (&owned)[2], Workspace& work,
                   std::vector<ScenePoint>& points) const;
  void describe_points(Workspace& work, std::vector<ScenePoint>& points) const;
  void sum_psi(Workspace& work, double noise_level, Measured& found) const;

  const SceneInput input_;
  std::vector<std::uint8_t> clearance_;  // of each point from bad pixels and edges, from 0 to 255
  std::vector<Measured> cells_;
};

}  // namespace pdfsym
