# Section 5.3 on a mesh twice as fine as the paper's. All output goes to results/fine.
#   make CONFIG=config/fine.yaml figures/figure8.png
name: fine
thermal_fluid:
  cells: 102
