# For a machine with an NVIDIA driver: conda env create -f environment-cuda.yml
name: hpsgpu-cuda
channels: [conda-forge]
dependencies:
  - python>=3.11
  - numpy>=2.0
  - scipy>=1.13
  - cupy>=14
  - pip
  - pip: ["--editable .[plot,io]"]
