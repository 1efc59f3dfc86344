// A whole frame's shear, as sums of ψ and its response over the basins of its peaks.
#pragma once

#include "pdfsym/scene/basins.hpp"
#include "pdfsym/scene/cell.hpp"

namespace pdfsym {

struct SceneInput {
  std::vector<SceneBand> bands;  // on one grid of pixels
  const Mesh* noise;             // of the field of shapes, over what is typical
  const Mesh* weight;            // before edges and bad pixels lower it
  CellShape shape;
  SceneAxis axes[2];
  SceneBasis basis;
  std::vector<float> coefficients;
  float flux_width;  // the sigma of the Gaussian for fluxes, in units of β; 0 for no fluxes
  bool keep_parts;
  // Empty, or ShotTerms::by_part for parts in units of a pixel's noise where that is typical.
  std::vector<float> shot{};
  float least_snr = 0;  // fainter peaks get no fluxes
};

class Scene {
 public:
  explicit Scene(SceneInput input);
  const SceneInput& input() const { return input_; }

  // Measures cells [first, first + count) in row order. There is one Optics, or one for each.
  void measure(Index first, Index count, const std::vector<Optics>& optics, int threads);

  const std::vector<CellPoints>& points(int copy) const { return copies_[copy]; }
  std::vector<Peak> peaks(int copy, std::vector<int>& rows) const {
    return find_peaks(copies_[copy], input_.axes, rows);
  }

  struct Measured {
    // With keep_parts: the unsheared points at which ψ counts, their weights, and their parts as
    // ScenePoints of stride parts.size() / kParts.
    std::vector<int> live;
    std::vector<float> weights;
    Buffer<float> parts;
    NoiseTerms noise{};
    double added_share = 0;
  };
  const std::vector<Measured>& cells() const { return cells_; }

 private:
  struct Workspace;
  void measure_cell(Index index, Workspace& work);
  void find_points(Workspace& work, CellPoints& found) const;
  ShotTerms shot_terms(int copy, const Workspace& work) const;
  void find_summits(const ShotTerms& shot, float spin_variance, Workspace& work,
                    CellPoints& found) const;
  void take_fluxes(Workspace& work, CellPoints& found) const;
  void keep_live_points(Workspace& work) const;
  void sum_psi(int copy, const NoiseTerms& noise, const ShotTerms& shot, Workspace& work,
               CellPoints& found) const;
  void share_response(int copy, Workspace& work, CellPoints& found) const;

  const SceneInput input_;
  Clearance clearance_;                  // from the bad pixels of any band that gives shapes
  std::vector<Clearance> of_each_band_;  // if fluxes are taken
  std::vector<Measured> cells_;
  std::vector<std::vector<CellPoints>> copies_;
};

}  // namespace pdfsym
