# Coarse meshes, for tests and first looks. All output goes to results/quick.
name: quick
convection:
  cells: 24
thermal_fluid:
  cells: 12
uses:
  cells: 14
update:
  cells: 12
